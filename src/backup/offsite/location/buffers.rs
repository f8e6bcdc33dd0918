//! Buffers for uploads, which are used again instead of being freed.
//!
//! Each blob is read on whichever thread is free, and the allocator keeps what a thread has freed for that thread. With
//! a new buffer for each upload, the process would hold several times the memory that its uploads use.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use bytes::Bytes;

/// The size of each buffer.
pub const PIECE_SIZE: u64 = 256 << 10;

/// The buffers that are not in use. Clones share them.
#[derive(Clone, Default)]
pub struct Buffers(Arc<Mutex<Vec<Vec<u8>>>>);

impl Buffers {
    /// Has `fill` write into an empty buffer, which comes back here when the result is dropped.
    pub fn fill<E>(&self, fill: impl FnOnce(&mut Vec<u8>) -> Result<usize, E>) -> Result<Bytes, E> {
        let spare = self.spare().pop();
        let mut lent = Lent {
            buffer: spare.unwrap_or_else(|| Vec::with_capacity(PIECE_SIZE as usize)),
            home: self.clone(),
        };
        fill(&mut lent.buffer)?;
        Ok(Bytes::from_owner(lent))
    }

    /// Gives the memory back, so that a daemon does not hold it while it is idle.
    pub fn free(&self) {
        self.spare().clear();
    }

    fn spare(&self) -> MutexGuard<'_, Vec<Vec<u8>>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

struct Lent {
    buffer: Vec<u8>,
    home: Buffers,
}

impl AsRef<[u8]> for Lent {
    fn as_ref(&self) -> &[u8] {
        &self.buffer
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        let mut buffer = std::mem::take(&mut self.buffer);
        buffer.clear();
        self.home.spare().push(buffer);
    }
}
