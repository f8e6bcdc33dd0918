//! Lets one process at a time write to a backup, so that `backup` and `purge` can run beside a daemon.
//!
//! The lock is a file in the data directory. It also says who held it last, because a writer's [`Holdings`] are out of
//! date once another has been at work.
//!
//! [`Holdings`]: super::holdings::Holdings

use std::fs::{File, TryLockError};
use std::io::Read;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use sha2::{Digest, Sha256};

use crate::data::ledger::decisions::BackupAddress;
use crate::disk::{At, DiskError, PRIVATE_FILE};

/// How long to wait before asking again for a lock that another process holds.
pub const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// One writer's way to the lock of one backup.
pub struct BackupLock {
    path: PathBuf,
    /// This writer's random name.
    holder: [u8; 16],
}

/// The lock lasts until this is dropped.
pub struct HeldLock {
    _file: File,
    /// Whether another writer has held the lock since this one last did.
    pub has_changed_hands: bool,
}

impl BackupLock {
    pub fn new(data_directory: &Path, address: &BackupAddress) -> Self {
        let hash = Sha256::digest(format!("{} {}", address.endpoint, address.location));
        Self {
            path: data_directory.join(format!("backup-{}.lock", hex::encode(&hash[..8]))),
            holder: fastrand::u128(..).to_be_bytes(),
        }
    }

    pub async fn wait(&self) -> Result<HeldLock, DiskError> {
        let path = &self.path;
        let mut options = File::options();
        options.read(true).write(true).create(true).mode(PRIVATE_FILE);
        let file = options.open(path).at("open", path)?;
        loop {
            match file.try_lock() {
                Err(TryLockError::WouldBlock) => tokio::time::sleep(RETRY_PAUSE).await,
                locked => break locked.at("lock", path)?,
            }
        }

        let mut last_holder = Vec::new();
        let length = self.holder.len() as u64;
        (&file).take(length).read_to_end(&mut last_holder).at("read", path)?;
        let has_changed_hands = last_holder != self.holder;
        if has_changed_hands {
            file.write_all_at(&self.holder, 0).at("write", path)?;
        }
        Ok(HeldLock {
            _file: file,
            has_changed_hands,
        })
    }
}
