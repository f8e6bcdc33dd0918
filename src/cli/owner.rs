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

/// If we are about to become another user, gives that user a new `directory`, which only root might be able to create.
/// An existing one is left as it is.
pub fn create_for_owner_of(data_dir: &Path, directory: &Path) -> anyhow::Result<()> {
    use std::os::unix::fs::MetadataExt;

    use crate::disk::{self, At, PRIVATE_DIRECTORY};

    let Ok(metadata) = data_dir.metadata() else {
        return Ok(());
    };
    let will_switch = rustix::process::geteuid().is_root() && metadata.uid() != 0;
    let can_be_created = !directory.exists() && directory.parent().is_some_and(Path::exists);
    if will_switch && can_be_created {
        disk::create_directory(directory, PRIVATE_DIRECTORY)?;
        let changed = std::os::unix::fs::chown(directory, Some(metadata.uid()), Some(metadata.gid()));
        changed.at("set the owner of", directory)?;
    }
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
