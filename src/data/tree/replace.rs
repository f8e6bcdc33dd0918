//! Puts one directory or link in the place of another, as atomically as the file system allows.
//!
//! Each function returns where the old content now is, if it still exists. The caller retires it.

use std::fs::{self, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, RenameFlags};
use rustix::io::Errno;

use super::Tree;
use crate::disk::{self, At, DiskError, PRIVATE_DIRECTORY};

impl Tree {
    /// Moves `new` from `staging/` to `target`, whatever is there.
    pub(super) fn replace(&self, new: &Path, target: &Path) -> Result<Option<PathBuf>, DiskError> {
        if fs::symlink_metadata(target).is_err() {
            return fs::rename(new, target).at("create", target).map(|()| None);
        }
        match rustix::fs::renameat_with(CWD, new, CWD, target, RenameFlags::EXCHANGE) {
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => self.replace_in_two_steps(new, target),
            // Overlayfs says this of a directory in a lower layer. If the two really are on different file
            // systems, the probe fails before the old content is touched.
            Err(Errno::XDEV) => self
                .probe_rename_to(target)
                .and_then(|()| self.replace_in_two_steps(new, target)),
            exchanged => exchanged.at("replace", target).map(|()| Some(new.to_owned())),
        }
    }

    pub(super) fn replace_in_two_steps(&self, new: &Path, target: &Path) -> Result<Option<PathBuf>, DiskError> {
        self.said_no_exchange.call_once(|| {
            tracing::warn!(
                "this file system cannot exchange directories, so a site is absent for an instant as it changes"
            );
        });
        let old = self.move_out(target)?;
        if let Err(error) = fs::rename(new, target).at("replace", target) {
            old.iter()
                .try_for_each(|old| fs::rename(old, target))
                .at("restore", target)?;
            return Err(error);
        }
        Ok(old)
    }

    /// Takes `target` out of the served tree.
    pub(super) fn move_out(&self, target: &Path) -> Result<Option<PathBuf>, DiskError> {
        let old = self.scratch_path(target)?;
        match fs::rename(target, &old) {
            Err(error) if error.kind() == ErrorKind::CrossesDevices => {
                // A directory in an overlay's lower layer cannot be moved, only emptied. It is closed
                // first, so that a web server does not serve what is left of it meanwhile.
                if target.symlink_metadata().is_ok_and(|found| found.is_dir()) {
                    fs::set_permissions(target, Permissions::from_mode(PRIVATE_DIRECTORY)).at("remove", target)?;
                }
                disk::remove(target).map(|()| None)
            }
            moved => moved.at("remove", target).map(|()| Some(old)),
        }
    }

    /// Fails unless something can be moved from `staging/` into the directory of `target`.
    fn probe_rename_to(&self, target: &Path) -> Result<(), DiskError> {
        // No site or host name holds a space.
        let (probe, beside) = (self.scratch_path(target)?, target.with_file_name("rename probe"));
        disk::create_directory(&probe, PRIVATE_DIRECTORY)?;
        let moved = fs::rename(&probe, &beside).at("replace", target);
        disk::remove(if moved.is_ok() { &beside } else { &probe }).and(moved)
    }
}
