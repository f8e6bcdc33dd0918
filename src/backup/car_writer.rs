//! Appends blocks to a CAR file, each only once.
//!
//! Versions and sites share most of their blocks, so callers add whatever they need, and this leaves out the repeats.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use super::{BUFFER_SIZE, BackupError, Progress};
use crate::atproto::{Cid, car};
use crate::data::blobs::{BlobError, Blobs};
use crate::disk::{At, DiskError};

pub struct CarWriter {
    file: BufWriter<File>,
    /// For error messages.
    path: PathBuf,
    written: HashSet<Cid>,
    /// How many of the written blocks are blobs.
    pub blobs: usize,
}

impl CarWriter {
    pub fn new(file: File, path: &Path) -> Result<Self, DiskError> {
        let mut file = BufWriter::with_capacity(BUFFER_SIZE, file);
        // The root is known only at the end. Every CID has the same length, so `finish` can overwrite this one.
        car::write_header(&mut file, Some(Cid::of_cbor(b""))).at("write", path)?;
        Ok(Self {
            file,
            path: path.to_owned(),
            written: HashSet::new(),
            blobs: 0,
        })
    }

    pub fn add(&mut self, cid: Cid, block: &[u8]) -> Result<(), DiskError> {
        let is_new = self.written.insert(cid);
        if is_new {
            car::write_section_start(&mut self.file, cid, block.len() as u64).at("write", &self.path)?;
            self.file.write_all(block).at("write", &self.path)?;
        }
        Ok(())
    }

    /// Adds a value as a block of DAG-CBOR, and returns its CID.
    pub fn add_value(&mut self, value: &impl serde::Serialize) -> Result<Cid, DiskError> {
        let block = serde_ipld_dagcbor::to_vec(value)
            .map_err(io::Error::other)
            .at("write", &self.path)?;
        let cid = Cid::of_cbor(&block);
        self.add(cid, &block)?;
        Ok(cid)
    }

    /// Adds all of the blobs or none. Damage shows only once a blob has been copied, so the file is then cut back.
    pub fn add_blobs(&mut self, store: &Blobs, cids: &BTreeSet<Cid>, progress: &Progress) -> Result<(), BackupError> {
        let start = self.file.stream_position().at("write", &self.path)?;

        // A blob that is missing is noticed before any is copied.
        let mut sizes = BTreeMap::new();
        for &cid in cids {
            if !self.written.contains(&cid) {
                let size = store.size(cid).ok_or(BlobError::Missing(cid))?;
                sizes.insert(cid, size);
            }
        }

        for (&cid, &size) in &sizes {
            if let Err(error) = self.copy_blob(store, cid, size, progress) {
                self.cut_back_to(start)?;
                return Err(error);
            }
        }

        self.blobs += sizes.len();
        self.written.extend(sizes.into_keys());
        Ok(())
    }

    fn cut_back_to(&mut self, size: u64) -> Result<(), DiskError> {
        // Seeking writes out the buffer, so it has to come before the cut.
        self.file.seek(SeekFrom::Start(size)).at("write", &self.path)?;
        self.file.get_ref().set_len(size).at("write", &self.path)
    }

    /// A sector that cannot be read counts as damage to its blob, so that the other sites still get their backup.
    fn copy_blob(&mut self, store: &Blobs, cid: Cid, size: u64, progress: &Progress) -> Result<(), BackupError> {
        let mut blob = match store.open(cid) {
            Ok(blob) => blob,
            Err(BlobError::Disk(error)) if error.is_bad_sector() => return Err(BlobError::Damaged(cid).into()),
            Err(error) => return Err(error.into()),
        };
        car::write_section_start(&mut self.file, cid, size).at("write", &self.path)?;

        let mut buffer = vec![0; size.min(BUFFER_SIZE as u64) as usize];
        loop {
            let read = progress.watch(&mut blob).read(&mut buffer);
            // An interruption also fails the read, and must not be blamed on the blob.
            progress.check_stop()?;
            let length = read.map_err(|_| BlobError::Damaged(cid))?;
            if length == 0 {
                break;
            }
            self.file.write_all(&buffer[..length]).at("write", &self.path)?;
        }
        // This checks the hash.
        blob.finish()?;
        Ok(())
    }

    /// Rewrites the header with the real root. Returns the file's size.
    pub fn finish(mut self, root: Cid) -> Result<u64, DiskError> {
        let size = self.file.stream_position().at("write", &self.path)?;
        self.file.rewind().at("write", &self.path)?;
        car::write_header(&mut self.file, Some(root)).at("write", &self.path)?;
        self.file.flush().at("write", &self.path)?;
        Ok(size)
    }
}
