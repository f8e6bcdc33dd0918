//! Finds the sound blocks of a damaged CAR file.
//!
//! A CAR gives only each block's length, so one damaged length hides all the blocks after it. But every block
//! follows its CID, whose first four bytes are nearly fixed. This looks for those, and lets the hash decide.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

use sha2::{Digest, Sha256};

use super::blocks::{BlockIndex, BlockPlace};
use crate::atproto::Cid;
use crate::backup::{BackupError, Progress, bad};

/// How many bytes are searched for a CID with one read.
const WINDOW: usize = 4096;
/// The most bytes that a length takes in front of its CID.
const MAX_LENGTH_SIZE: usize = 9;
/// A file full of false starts could have its tail hashed again and again. This bounds that, as a multiple of its size.
const MAX_EFFORT: u64 = 8;

pub struct Scanned {
    pub blocks: BlockIndex,
    /// Whether anything but sound blocks follows the first of them.
    pub has_gaps: bool,
}

/// A section of the CAR file whose block matches its CID. A section is a length, a CID and a block.
struct SoundSection {
    /// The offset of its length.
    start: u64,
    block: BlockPlace,
}

/// Stops once it has more than `max_blocks`.
pub fn sound_blocks(file: &File, max_blocks: usize, progress: &Progress) -> Result<Scanned, BackupError> {
    let size = file.metadata().map_err(bad)?.len();
    let mut scanner = Scanner {
        file,
        size,
        effort_left: size.saturating_mul(MAX_EFFORT),
        progress,
    };
    let mut scanned = Scanned {
        blocks: BlockIndex::new(),
        has_gaps: false,
    };

    let mut end_of_last = None;
    let mut position = 0;
    while position < size && scanned.blocks.len() <= max_blocks {
        progress.check_stop()?;
        let Some((cid, cid_offset)) = scanner.cid_in_window(position) else {
            // Windows overlap, since a CID may lie across the end of one.
            position += (WINDOW - Cid::LENGTH) as u64;
            continue;
        };
        let Some(section) = scanner.section_around(cid, cid_offset, end_of_last) else {
            position = cid_offset + 1;
            continue;
        };

        if end_of_last.is_some_and(|end| end != section.start) {
            scanned.has_gaps = true;
        }
        scanned.blocks.insert(cid, section.block);
        position = section.block.offset + section.block.length;
        end_of_last = Some(position);
    }

    if end_of_last != Some(size) {
        scanned.has_gaps = true;
    }
    Ok(scanned)
}

struct Scanner<'a> {
    file: &'a File,
    size: u64,
    /// How many more bytes may be hashed.
    effort_left: u64,
    progress: &'a Progress,
}

impl Scanner<'_> {
    /// Returns the first thing that looks like a CID in the window that starts at `position`, and its offset.
    fn cid_in_window(&self, position: u64) -> Option<(Cid, u64)> {
        let mut window = [0; WINDOW];
        // A sector that cannot be read is skipped like any other damage.
        let length = self.file.read_at(&mut window, position).unwrap_or(0);
        for (bytes, offset) in window[..length].windows(Cid::LENGTH).zip(position..) {
            if let Ok(cid) = Cid::from_bytes(bytes) {
                return Some((cid, offset));
            }
        }
        None
    }

    /// Returns the section of a CID, if the CID follows a length and is followed by its content.
    ///
    /// A length cannot be read backwards, since the bytes before it may look like part of it. So each possible start
    /// is tried, beginning with the end of the last sound block.
    fn section_around(&mut self, cid: Cid, cid_offset: u64, end_of_last: Option<u64>) -> Option<SoundSection> {
        let earliest = cid_offset.saturating_sub(MAX_LENGTH_SIZE as u64);
        let mut before = vec![0; (cid_offset - earliest) as usize];
        self.file.read_exact_at(&mut before, earliest).ok()?;

        let possible_starts = earliest..cid_offset;
        let likeliest = end_of_last.filter(|end| possible_starts.contains(end));
        let others = possible_starts.rev().filter(|start| Some(*start) != likeliest);
        for start in likeliest.into_iter().chain(others) {
            let length_bytes = &before[(start - earliest) as usize..];
            // The length must end exactly where the CID begins.
            let Ok((section_length, [])) = unsigned_varint::decode::u64(length_bytes) else {
                continue;
            };
            let Some(length) = section_length.checked_sub(Cid::LENGTH as u64) else {
                continue;
            };
            let block = BlockPlace {
                offset: cid_offset + Cid::LENGTH as u64,
                length,
            };
            if self.hashes_to(block, cid) {
                return Some(SoundSection { start, block });
            }
        }
        None
    }

    /// Whether the bytes at `place` are the block `cid`. Hashing them uses up effort.
    fn hashes_to(&mut self, place: BlockPlace, cid: Cid) -> bool {
        let fits_in_file = place.length <= self.size.saturating_sub(place.offset);
        if !fits_in_file || place.length > self.effort_left {
            return false;
        }
        self.effort_left -= place.length;

        let mut file = self.file;
        if file.seek(SeekFrom::Start(place.offset)).is_err() {
            return false;
        }
        let mut content = self.progress.watch(file.take(place.length));
        let mut hasher = Sha256::new();
        let hashed = io::copy(&mut content, &mut hasher);
        hashed.is_ok() && cid.matches(hasher)
    }
}
