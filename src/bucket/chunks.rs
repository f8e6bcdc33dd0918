//! How a file is cut into chunks, and which of them a range of it needs. No I/O.
//!
//! A server checks every byte that it sends, but cannot fetch a whole video to answer one `Range` request. So a
//! version lists the hash of each chunk of a large file. The file itself is still one object.

use std::ops::Range;

use super::format::{self, CHUNK_SIZE};

/// How many chunk hashes a version lists for a file. One that fits in a chunk has none, since its own hash serves.
pub fn listed_count(file_size: u64) -> u64 {
    if file_size <= CHUNK_SIZE {
        0
    } else {
        file_size.div_ceil(CHUNK_SIZE)
    }
}

/// Hashes each chunk of `part`, which must start where a chunk of its file starts.
pub fn hashes(part: &[u8]) -> impl Iterator<Item = String> {
    part.chunks(CHUNK_SIZE as usize).map(format::hash)
}

/// The indexes of the chunks that a range of bytes touches. The range must not be empty.
pub fn indexes_for(range: &Range<u64>) -> Range<u64> {
    let first = range.start / CHUNK_SIZE;
    let after_last = range.end.div_ceil(CHUNK_SIZE);
    first..after_last
}

/// One chunk, and the part of it that a request wants.
#[derive(Debug, PartialEq, Eq)]
pub struct ChunkSlice {
    /// Where the whole chunk is in its file. All of it must be fetched, or its hash could not be checked.
    pub in_file: Range<u64>,
    /// Counted from the start of the chunk.
    pub wanted: Range<usize>,
}

impl ChunkSlice {
    /// `index` must be one of those that [`indexes_for`] gives for `range`, which must lie within the file.
    pub fn new(index: u64, file_size: u64, range: &Range<u64>) -> Self {
        let start = index * CHUNK_SIZE;
        let end = file_size.min(start + CHUNK_SIZE);
        let wanted_start = range.start.clamp(start, end) - start;
        let wanted_end = range.end.clamp(start, end) - start;
        Self {
            in_file: start..end,
            wanted: wanted_start as usize..wanted_end as usize,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The size that docs/bucket-format.md gives.
    const MIB: u64 = 1_048_576;

    #[test]
    fn only_a_file_of_more_than_one_chunk_lists_its_chunks() {
        for (file_size, expected) in [(0, 0), (1, 0), (MIB, 0), (MIB + 1, 2), (2 * MIB, 2), (2 * MIB + 1, 3)] {
            assert_eq!(listed_count(file_size), expected, "{file_size} bytes");
        }
    }

    #[test]
    fn a_file_is_cut_after_each_mebibyte() {
        let first = vec![1; MIB as usize];
        let file = [&first[..], b"rest"].concat();

        let found: Vec<String> = hashes(&file).collect();
        assert_eq!(found, [format::hash(&first), format::hash(b"rest")]);
    }

    #[test]
    fn a_range_needs_only_the_chunks_that_it_touches() {
        for (range, expected) in [
            (0..1, 0..1),
            (0..MIB, 0..1),
            (0..MIB + 1, 0..2),
            (MIB - 1..MIB + 1, 0..2),
            (MIB..2 * MIB, 1..2),
            (2 * MIB + 5..4 * MIB + 5, 2..5),
        ] {
            assert_eq!(indexes_for(&range), expected, "{range:?}");
        }
    }

    #[test]
    fn a_chunk_is_fetched_whole_and_cut_to_the_range() {
        let file_size = 2 * MIB + 100;
        let whole = MIB as usize;
        for (index, range, in_file, wanted) in [
            (0, 10..20, 0..MIB, 10..20),
            (0, 10..2 * MIB + 7, 0..MIB, 10..whole),
            (1, 10..2 * MIB + 7, MIB..2 * MIB, 0..whole),
            (2, 10..2 * MIB + 7, 2 * MIB..file_size, 0..7),
            (2, 0..file_size, 2 * MIB..file_size, 0..100),
        ] {
            let expected = ChunkSlice { in_file, wanted };
            assert_eq!(ChunkSlice::new(index, file_size, &range), expected, "{index} {range:?}");
        }
    }
}
