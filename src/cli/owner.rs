//! Switches from root to the data directory's owner. If root created files in a service's data
//! directory, the service could never replace them.

use std::path::Path;

/// If we are root and another user owns `data_dir`, becomes that user. Call it before any thread is started: Linux
/// changes the credentials of the calling thread only, and threads started later inherit them.
#[cfg(target_os = "linux")]
pub fn become_owner_of(data_dir: &Path) -> anyhow::Result<()> {
    use std::os::unix::fs::MetadataExt;

    use anyhow::Context;
    use rustix::process::{Gid, Uid, geteuid};
    use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

    let Ok(found) = data_dir.metadata() else { return Ok(()) };
    if !geteuid().is_root() || found.uid() == 0 {
        return Ok(());
    }
    let (user, group) = (Uid::from_raw(found.uid()), Gid::from_raw(found.gid()));
    let became = set_thread_groups(&[])
        .and_then(|()| set_thread_res_gid(group, group, group))
        .and_then(|()| set_thread_res_uid(user, user, user));
    became.with_context(|| format!("cannot become user {}, who owns {}", found.uid(), data_dir.display()))?;
    tracing::info!("running as user {}, who owns {}", found.uid(), data_dir.display());
    Ok(())
}

#[cfg(not(target_os = "linux"))]
pub fn become_owner_of(_: &Path) -> anyhow::Result<()> {
    Ok(())
}
