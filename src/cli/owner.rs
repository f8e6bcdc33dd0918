//! Switches from root to the data directory's owner. If root created files in a service's data
//! directory, the service could never replace them.

use std::path::Path;

/// If we are root and another user owns `data_dir`, becomes that user. Call it before any thread is started: Linux
/// changes the credentials of the calling thread only, and threads started later inherit them.
#[cfg(target_os = "linux")]
pub fn become_owner_of(data_dir: &Path) -> anyhow::Result<()> {
    use std::os::unix::fs::MetadataExt;

    use anyhow::Context;

    // A directory that does not exist yet has no owner to become.
    let Ok(metadata) = data_dir.metadata() else {
        return Ok(());
    };
    let owner = metadata.uid();
    if !rustix::process::geteuid().is_root() || owner == 0 {
        return Ok(());
    }

    let directory = data_dir.display();
    switch_to(owner, metadata.gid()).with_context(|| format!("cannot become user {owner}, who owns {directory}"))?;
    tracing::info!("running as user {owner}, who owns {directory}");
    Ok(())
}

/// Sets the real, effective and saved ids. The user comes last, since only root may change the groups.
#[cfg(target_os = "linux")]
fn switch_to(user_id: u32, group_id: u32) -> rustix::io::Result<()> {
    use rustix::process::{Gid, Uid};
    use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

    let user = Uid::from_raw(user_id);
    let group = Gid::from_raw(group_id);
    set_thread_groups(&[])?;
    set_thread_res_gid(group, group, group)?;
    set_thread_res_uid(user, user, user)
}

#[cfg(not(target_os = "linux"))]
pub fn become_owner_of(_: &Path) -> anyhow::Result<()> {
    Ok(())
}
