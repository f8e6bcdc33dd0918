//! Finds and reads the blocks of an archive.
//!
//! Only an index is kept in memory, since an archive can be far larger than that. The file may change after it has
//! been indexed, so each block is hashed again when it is read.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

use serde::de::DeserializeOwned;
use sha2::{Digest, Sha256};

use super::Archive;
use crate::atproto::Cid;
use crate::atproto::car::{MAX_BLOCK_SIZE, Sections};
use crate::atproto::plc::MAX_LOG_SIZE;
use crate::backup::{BUFFER_SIZE, BackupError, Progress, bad};
use crate::text::excerpt;
use crate::wisp::decode;
use crate::wisp::record::Content;

/// Bounds the memory of the block index, which takes about 100 bytes for each block.
pub const MAX_BLOCKS: usize = 20_000_000;

/// Where a block's content is in the file.
#[derive(Clone, Copy, Debug)]
pub struct BlockPlace {
    pub offset: u64,
    pub length: u64,
}

pub type BlockIndex = BTreeMap<Cid, BlockPlace>;

/// Hashes every block, and fails at the first fault. Returns the root and the index.
pub fn index_sound_file(file: &File, progress: &Progress) -> Result<(Cid, BlockIndex), BackupError> {
    let input = BufReader::with_capacity(BUFFER_SIZE, progress.watch(file));
    let mut sections = Sections::open(input).map_err(bad)?;

    let mut index = BlockIndex::new();
    while let Some((cid, length)) = sections.next().map_err(bad)? {
        let offset = sections.offset();
        let mut hasher = Sha256::new();
        let hashed = io::copy(sections.content(), &mut hasher).map_err(bad)?;
        if hashed < length {
            return Err(bad("it is cut off"));
        }
        if !cid.matches(hasher) {
            return Err(bad(format!("it is damaged: block {cid} does not match its hash")));
        }
        index.insert(cid, BlockPlace { offset, length });
        check_block_count(&index)?;
    }

    let root = sections.root.ok_or_else(|| bad("it has no root"))?;
    Ok((root, index))
}

pub fn check_block_count(index: &BlockIndex) -> Result<(), BackupError> {
    if index.len() > MAX_BLOCKS {
        return Err(bad(format!("it has more than {MAX_BLOCKS} blocks")));
    }
    Ok(())
}

impl Archive {
    /// Returns the JSON of an audit log.
    pub fn log(&self, cid: Cid) -> Result<Vec<u8>, BackupError> {
        self.block(cid, MAX_LOG_SIZE)
    }

    /// Returns a reader for one blob. The caller must check the hash as it copies. All readers share
    /// the file's offset, so only one blob may be read at a time.
    pub fn blob(&self, cid: Cid) -> Result<io::Take<&File>, BackupError> {
        let BlockPlace { offset, length } = self.locate(cid)?;
        let mut file = &self.file;
        file.seek(SeekFrom::Start(offset)).map_err(bad)?;
        Ok(file.take(length))
    }

    /// Decodes a file in order to measure it, and stops just past `max`.
    ///
    /// The inner error says why this one file cannot be decoded. The outer one ends the whole command.
    pub fn decoded_size(
        &self,
        content: Content,
        max: u64,
        progress: &Progress,
    ) -> Result<io::Result<u64>, BackupError> {
        let blob = progress.watch(self.blob(content.blob)?);
        let mut decoded = decode::decoder(blob, content).take(max.saturating_add(1));
        let size = io::copy(&mut decoded, &mut io::sink());
        // An interruption also fails the read, and must not be blamed on the file.
        progress.check_stop()?;
        Ok(size)
    }

    /// Reads a block and decodes it from DAG-CBOR.
    pub(super) fn value<T: DeserializeOwned>(&self, cid: Cid) -> Result<T, BackupError> {
        let block = self.block(cid, MAX_BLOCK_SIZE)?;
        serde_ipld_dagcbor::from_slice(&block).map_err(|error| {
            let cause = excerpt(&error.to_string());
            bad(format!("block {cid} is malformed: {cause}"))
        })
    }

    pub(super) fn block(&self, cid: Cid, max_size: u64) -> Result<Vec<u8>, BackupError> {
        let BlockPlace { offset, length } = self.locate(cid)?;
        if length > max_size {
            return Err(bad(format!("block {cid} is larger than {max_size} bytes")));
        }

        let mut block = vec![0; length as usize];
        self.file.read_exact_at(&mut block, offset).map_err(bad)?;
        if !cid.matches(Sha256::new_with_prefix(&block)) {
            return Err(BackupError::Changed(cid));
        }
        Ok(block)
    }

    /// Fails if the archive lacks the block.
    pub(super) fn locate(&self, cid: Cid) -> Result<BlockPlace, BackupError> {
        match self.index.get(&cid) {
            Some(place) => Ok(*place),
            None => Err(bad(format!("it is cut off or incomplete: block {cid} is missing"))),
        }
    }
}
