//! CAR files, and the hash-checked blocks that come out of them.
//!
//! A CAR file is a list of blocks, each under its CID, after a header that names the root. Commits, proofs, whole
//! repositories and our own archives all travel in this form.
//!
//! There are three ways to read one. [`Car::parse`] takes a file that fits in memory. [`Car::pick`] takes chosen blocks
//! from a stream of any size. Both return [`Blocks`], and both are built on [`Sections`], which leaves it to the caller
//! what to do with each block.

mod error;
mod sections;

use std::collections::{HashMap, HashSet};
use std::io::{self, BufRead};

use bytes::Bytes;
use futures_util::FutureExt;

pub use error::CarError;
use error::invalid;
pub use sections::{MAX_BLOCK_SIZE, Sections, write_header, write_section_start};

use super::Cid;

/// Blocks whose content matches their CID. There is no way to add a block under a CID of the caller's choice.
#[derive(Clone, Debug, Default)]
pub struct Blocks(HashMap<Cid, Bytes>);

impl Blocks {
    /// Stores a DAG-CBOR block under the CID computed from its content, and returns that CID.
    pub fn insert(&mut self, block: impl Into<Bytes>) -> Cid {
        let block = block.into();
        let cid = Cid::of_cbor(&block);
        self.0.insert(cid, block);
        cid
    }

    pub fn get(&self, cid: &Cid) -> Option<&Bytes> {
        self.0.get(cid)
    }

    pub fn contains(&self, cid: &Cid) -> bool {
        self.0.contains_key(cid)
    }

    pub fn merge(&mut self, other: Self) {
        self.0.extend(other.0);
    }

    pub fn retain(&mut self, keep: impl Fn(&Cid) -> bool) {
        self.0.retain(|cid, _| keep(cid));
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Cid, &Bytes)> {
        self.0.iter()
    }

    /// The number of bytes in all the blocks together.
    pub fn size(&self) -> u64 {
        self.0.values().map(|block| block.len() as u64).sum()
    }
}

/// A CAR file held in memory.
#[derive(Debug)]
pub struct Car {
    /// The first root. A reply to `getBlocks` has none.
    pub root: Option<Cid>,
    pub blocks: Blocks,
}

impl Car {
    /// Reads a whole file, and checks every block against its CID.
    pub fn parse(bytes: &[u8]) -> Result<Self, CarError> {
        // Check the framing first, because rs-car panics on malformed CIDs and allocates whatever a length claims.
        let mut framing = Sections::open(bytes)?;
        while framing.next()?.is_some() {}

        // rs-car's interface is async, but a read from memory never waits, so one poll finishes it.
        let mut unread = bytes;
        let check_hashes = true;
        let Some(result) = rs_car::car_read_all(&mut unread, check_hashes).now_or_never() else {
            return Err(CarError::Truncated);
        };
        let (checked_blocks, _header) = result.map_err(|error| match error {
            rs_car::CarDecodeError::BlockDigestMismatch(_) => invalid("a block does not match its hash"),
            other => invalid(other),
        })?;

        let mut blocks = HashMap::new();
        for (cid, block) in checked_blocks {
            if let Ok(cid) = Cid::try_from(cid) {
                blocks.insert(cid, Bytes::from(block));
            }
        }
        Ok(Self {
            root: framing.root,
            blocks: Blocks(blocks),
        })
    }

    /// Reads the `wanted` blocks from a CAR stream, which may be too large for memory. Stops once they exceed
    /// `budget` bytes. An empty block counts as absent, since that is how the Cocoon PDS reports a block that
    /// it lacks.
    pub fn pick(reader: impl BufRead, wanted: &[Cid], budget: u64) -> Result<Blocks, CarError> {
        let mut wanted: HashSet<Cid> = wanted.iter().copied().collect();
        let mut sections = Sections::open(reader)?;
        let mut blocks = Blocks::default();
        let mut size = 0;

        while !wanted.is_empty() && size <= budget {
            let Some((cid, length)) = sections.next()? else {
                break;
            };
            if length == 0 {
                continue;
            }
            let was_wanted = wanted.remove(&cid);
            if was_wanted {
                blocks.insert(sections.block(cid)?);
                size += length;
            }
        }
        Ok(blocks)
    }

    /// Encodes the file. The blocks are sorted by CID, so that the same blocks always give the same bytes.
    pub fn to_bytes(&self) -> io::Result<Vec<u8>> {
        let mut blocks: Vec<_> = self.blocks.iter().collect();
        blocks.sort_unstable_by_key(|(cid, _)| *cid);

        let mut bytes = Vec::new();
        write_header(&mut bytes, self.root)?;
        for (cid, block) in blocks {
            write_section_start(&mut bytes, *cid, block.len() as u64)?;
            bytes.extend_from_slice(block);
        }
        Ok(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A file with two blocks: its root, of one byte, and another of 200 bytes.
    struct SampleCar {
        bytes: Vec<u8>,
        root: Cid,
        other: Cid,
    }

    fn sample() -> SampleCar {
        let mut blocks = Blocks::default();
        let root = blocks.insert(vec![0xf6]);
        let other = blocks.insert(vec![0x61; 200]);
        let car = Car {
            root: Some(root),
            blocks,
        };
        let bytes = car.to_bytes().unwrap();
        SampleCar { bytes, root, other }
    }

    #[test]
    fn what_is_written_reads_back() {
        let sample = sample();

        let car = Car::parse(&sample.bytes).unwrap();
        assert_eq!(car.root, Some(sample.root));
        assert_eq!(car.blocks.size(), 201);

        let picked = Car::pick(sample.bytes.as_slice(), &[sample.other], u64::MAX).unwrap();
        assert_eq!(picked.size(), 200);
    }

    #[test]
    fn an_empty_block_is_an_absent_one() {
        let mut sample = sample();
        let lacking = Cid::of_cbor(b"lacking");
        write_section_start(&mut sample.bytes, lacking, 0).unwrap();

        let picked = Car::pick(sample.bytes.as_slice(), &[lacking, sample.root], u64::MAX).unwrap();
        assert!(picked.contains(&sample.root));
        assert!(!picked.contains(&lacking));
    }

    #[test]
    fn no_flipped_bit_yields_a_wrong_block() {
        let bytes = sample().bytes;
        for bit in 0..bytes.len() * 8 {
            let mut damaged = bytes.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);

            let Ok(car) = Car::parse(&damaged) else {
                continue;
            };
            for (cid, block) in car.blocks.iter() {
                assert_eq!(cid.digest(), Cid::of_cbor(block).digest());
            }
        }
    }

    #[test]
    fn only_a_cut_between_sections_parses() {
        let bytes = sample().bytes;
        let cuts_that_parse = (0..bytes.len()).filter(|end| Car::parse(&bytes[..*end]).is_ok());
        // One cut is after the header, and the other after the first block.
        assert_eq!(cuts_that_parse.count(), 2);
    }

    #[test]
    fn a_huge_length_claim_is_a_cut_off_file() {
        let mut sample = sample();
        write_section_start(&mut sample.bytes, sample.root, 1 << 60).unwrap();
        assert!(matches!(Car::parse(&sample.bytes), Err(CarError::Truncated)));
    }
}
