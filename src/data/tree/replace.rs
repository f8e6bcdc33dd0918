//! Puts one directory or link in the place of another, as atomically as the file system allows.
//!
//! A plain rename cannot replace a directory that has entries. Most file systems can exchange the two instead, so that
//! the name is never absent. The rest of this file is for those that cannot, such as an overlay in a container.
//!
//! Each function returns where the old content has gone, if it still exists. The caller retires it.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags};
use rustix::io::Errno;

use super::{Tree, is_occupied, is_real_directory};
use crate::disk::{self, At, DiskError, PRIVATE_DIRECTORY};

impl Tree {
    /// Moves `new` from `staging/` to `target`, whatever is there.
    pub(super) fn replace(&self, new: &Path, target: &Path) -> Result<Option<PathBuf>, DiskError> {
        if !is_occupied(target) {
            fs::rename(new, target).at("create", target)?;
            return Ok(None);
        }

        match rustix::fs::renameat_with(CWD, new, CWD, target, RenameFlags::EXCHANGE) {
            // Each of these means that the file system or the kernel cannot exchange.
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => self.replace_in_two_steps(new, target),
            // Overlayfs says this of a directory in a lower layer. If the two really are on different file
            // systems, the probe fails before the old content is touched.
            Err(Errno::XDEV) => {
                self.probe_rename_to(target)?;
                self.replace_in_two_steps(new, target)
            }
            exchanged => {
                exchanged.at("replace", target)?;
                // After an exchange, the old content is where the new was.
                Ok(Some(new.to_owned()))
            }
        }
    }

    /// Moves the old content out, and then the new in. If the second step fails, the old content is put back.
    pub(super) fn replace_in_two_steps(&self, new: &Path, target: &Path) -> Result<Option<PathBuf>, DiskError> {
        self.said_no_exchange.call_once(|| {
            tracing::warn!(
                "this file system cannot exchange directories, so a site is absent for an instant as it changes"
            );
        });

        let old = self.move_out(target)?;
        if let Err(error) = fs::rename(new, target).at("replace", target) {
            if let Some(old) = &old {
                fs::rename(old, target).at("restore", target)?;
            }
            return Err(error);
        }
        Ok(old)
    }

    /// Takes `target` out of the served tree.
    pub(super) fn move_out(&self, target: &Path) -> Result<Option<PathBuf>, DiskError> {
        let old = self.scratch_path(target)?;
        match fs::rename(target, &old) {
            // A directory in an overlay's lower layer cannot be moved, only emptied.
            Err(error) if error.kind() == ErrorKind::CrossesDevices => {
                remove_in_place(target)?;
                Ok(None)
            }
            moved => {
                moved.at("remove", target)?;
                Ok(Some(old))
            }
        }
    }

    /// Fails unless something can be moved from `staging/` into the directory of `target`.
    fn probe_rename_to(&self, target: &Path) -> Result<(), DiskError> {
        let probe = self.scratch_path(target)?;
        disk::create_directory(&probe, PRIVATE_DIRECTORY)?;

        // No site or host name holds a space, so this name is free.
        let beside_target = target.with_file_name("rename probe");
        let moved = fs::rename(&probe, &beside_target).at("replace", target);

        let left_over = if moved.is_ok() { &beside_target } else { &probe };
        disk::remove(left_over)?;
        moved
    }
}

/// A directory is closed first, so that a web server does not serve what is left of it meanwhile.
fn remove_in_place(target: &Path) -> Result<(), DiskError> {
    if is_real_directory(target) {
        let closed = Permissions::from_mode(PRIVATE_DIRECTORY);
        fs::set_permissions(target, closed).at("remove", target)?;
    }
    disk::remove(target)
}
