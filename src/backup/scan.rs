//! Finds the sound blocks of a damaged CAR file.
//!
//! A CAR gives only each block's length, so one damaged length hides all the blocks after it. But every block
//! follows its CID, whose first four bytes are nearly fixed. This looks for those, and lets the hash decide.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;

use sha2::{Digest, Sha256};

use super::{BackupError, Progress, bad};
use crate::atproto::Cid;

const WINDOW: usize = 4096;
/// The most bytes that a length takes in front of its CID.
const MAX_LENGTH_SIZE: usize = 9;
/// A file full of false starts could have its tail hashed again and again. This bounds that, as a multiple of its size.
const MAX_EFFORT: u64 = 8;

/// Where a block's content is in the file.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub offset: u64,
    pub length: u64,
}

pub struct Scanned {
    pub blocks: BTreeMap<Cid, Place>,
    /// Whether anything but sound blocks follows the first of them.
    pub has_gaps: bool,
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
        blocks: BTreeMap::new(),
        has_gaps: false,
    };
    let mut end_of_last = None;
    let mut position = 0;
    while position < size && scanned.blocks.len() <= max_blocks {
        progress.check_stop()?;
        let Some((cid, at)) = scanner.next_cid(&mut position) else {
            continue;
        };
        if let Some((start, place)) = scanner.block_after(cid, at, end_of_last) {
            scanned.has_gaps |= end_of_last.is_some_and(|end| end != start);
            scanned.blocks.insert(cid, place);
            position = place.offset + place.length;
            end_of_last = Some(position);
        }
    }
    scanned.has_gaps |= end_of_last != Some(size);
    Ok(scanned)
}

struct Scanner<'a> {
    file: &'a File,
    size: u64,
    effort_left: u64,
    progress: &'a Progress,
}

impl Scanner<'_> {
    /// Looks at one window of the file, and moves `position` past what it has seen. Returns a CID and its offset.
    fn next_cid(&self, position: &mut u64) -> Option<(Cid, u64)> {
        let mut window = [0; WINDOW];
        // A sector that cannot be read is skipped like any other damage.
        let length = self.file.read_at(&mut window, *position).unwrap_or(0);
        let mut candidates = window[..length].windows(Cid::LENGTH).zip(*position..);
        let found = candidates.find_map(|(bytes, at)| Some((Cid::from_bytes(bytes).ok()?, at)));
        *position = match found {
            Some((_, at)) => at + 1,
            None => *position + (WINDOW - Cid::LENGTH) as u64,
        };
        found
    }

    /// Returns where the section starts and where its block is, if the CID at `at` is followed by its content.
    ///
    /// A length cannot be read backwards, since the bytes before it may look like part of it. So each possible start
    /// is tried, beginning with the end of the last sound block.
    fn block_after(&mut self, cid: Cid, at: u64, end_of_last: Option<u64>) -> Option<(u64, Place)> {
        let earliest = at.saturating_sub(MAX_LENGTH_SIZE as u64);
        let mut before = vec![0; (at - earliest) as usize];
        self.file.read_exact_at(&mut before, earliest).ok()?;
        let expected = end_of_last.filter(|end| (earliest..at).contains(end));
        let others = (earliest..at).rev().filter(|start| Some(*start) != expected);
        for start in expected.into_iter().chain(others) {
            let Ok((length, [])) = unsigned_varint::decode::u64(&before[(start - earliest) as usize..]) else {
                continue;
            };
            let Some(length) = length.checked_sub(Cid::LENGTH as u64) else {
                continue;
            };
            let place = Place {
                offset: at + Cid::LENGTH as u64,
                length,
            };
            if self.holds(place, cid) {
                return Some((start, place));
            }
        }
        None
    }

    fn holds(&mut self, place: Place, cid: Cid) -> bool {
        if place.length > self.size.saturating_sub(place.offset) || place.length > self.effort_left {
            return false;
        }
        self.effort_left -= place.length;
        let mut file = self.file;
        let mut hasher = Sha256::new();
        let hashed = file
            .seek(SeekFrom::Start(place.offset))
            .and_then(|_| io::copy(&mut self.progress.watch(file.take(place.length)), &mut hasher));
        hashed.is_ok() && cid.matches(hasher)
    }
}
