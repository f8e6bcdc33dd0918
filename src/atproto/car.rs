//! CAR files, and the hash-checked blocks that come out of them.

use std::collections::{HashMap, HashSet};
use std::io::{self, BufRead, Read, Write};

use bytes::Bytes;
use futures_util::FutureExt;
use serde::{Deserialize, Serialize};

use super::Cid;
use crate::text::excerpt;

const MAX_HEADER_SIZE: u64 = 64 << 10;
/// Twice the protocol's limit for a record.
pub const MAX_BLOCK_SIZE: u64 = 2 << 20;

#[derive(Debug, thiserror::Error)]
pub enum CarError {
    #[error("the CAR data is cut off")]
    Truncated,
    #[error("not valid CAR data: {0}")]
    Invalid(String),
    #[error("block {0} is larger than 2 MiB")]
    BlockTooLarge(Cid),
    #[error("cannot read the CAR data: {0}")]
    Io(io::Error),
}

impl From<io::Error> for CarError {
    fn from(error: io::Error) -> Self {
        if error.kind() == io::ErrorKind::UnexpectedEof {
            Self::Truncated
        } else {
            Self::Io(error)
        }
    }
}

fn invalid(reason: impl ToString) -> CarError {
    CarError::Invalid(excerpt(&reason.to_string()))
}

/// Blocks whose content matches their CID.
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
    pub fn parse(bytes: &[u8]) -> Result<Self, CarError> {
        // Check the framing first, because rs-car panics on malformed CIDs and allocates whatever a length claims.
        let mut framing = Sections::open(bytes)?;
        while framing.next()?.is_some() {}

        let (blocks, _) = rs_car::car_read_all(&mut &*bytes, true)
            .now_or_never()
            .ok_or(CarError::Truncated)?
            .map_err(|error| match error {
                rs_car::CarDecodeError::BlockDigestMismatch(_) => invalid("a block does not match its hash"),
                other => invalid(other),
            })?;
        let blocks = blocks
            .into_iter()
            .filter_map(|(cid, block)| Some((cid.try_into().ok()?, block.into())));
        Ok(Self {
            root: framing.root,
            blocks: Blocks(blocks.collect()),
        })
    }

    /// Reads the `wanted` blocks from a CAR stream, which may be too large for memory. Stops once they exceed
    /// `budget` bytes. An empty block counts as absent, since that is how the Cocoon PDS reports a block that
    /// it lacks.
    pub fn pick(reader: impl BufRead, wanted: &[Cid], budget: u64) -> Result<Blocks, CarError> {
        let mut wanted: HashSet<Cid> = wanted.iter().copied().collect();
        let mut sections = Sections::open(reader)?;
        let (mut blocks, mut size) = (Blocks::default(), 0);
        while !wanted.is_empty()
            && size <= budget
            && let Some((cid, length)) = sections.next()?
        {
            if length > 0 && wanted.remove(&cid) {
                blocks.insert(sections.block(cid)?);
                size += length;
            }
        }
        Ok(blocks)
    }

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

#[derive(Serialize, Deserialize)]
struct Header {
    roots: Vec<Cid>,
    version: u64,
}

/// Walks the framing of a CARv1 stream without holding its blocks.
pub struct Sections<R> {
    /// The stream, limited to the unread part of the current block.
    content: io::Take<R>,
    /// Where the current block ends in the stream.
    end: u64,
    pub root: Option<Cid>,
}

impl<R: BufRead> Sections<R> {
    pub fn open(mut reader: R) -> Result<Self, CarError> {
        let length = read_length(&mut reader)?;
        if length > MAX_HEADER_SIZE {
            return Err(invalid("no CAR header"));
        }
        let mut header = vec![0; length as usize];
        reader.read_exact(&mut header)?;
        let header: Header = serde_ipld_dagcbor::from_slice(&header).map_err(|_| invalid("no CAR header"))?;
        if header.version != 1 {
            return Err(invalid(format!("CAR version {}", header.version)));
        }
        Ok(Self {
            content: reader.take(0),
            end: framed_size(length),
            root: header.roots.first().copied(),
        })
    }

    /// Moves to the next block, and returns its CID and length.
    pub fn next(&mut self) -> Result<Option<(Cid, u64)>, CarError> {
        while self.content.limit() > 0 {
            match self.content.fill_buf()?.len() {
                0 => return Err(CarError::Truncated),
                available => self.content.consume(available),
            }
        }
        let reader = self.content.get_mut();
        if reader.fill_buf()?.is_empty() {
            return Ok(None);
        }
        let length = read_length(reader)?
            .checked_sub(Cid::LENGTH as u64)
            .ok_or_else(|| invalid("a section is shorter than a CID"))?;
        let mut cid = [0; Cid::LENGTH];
        reader.read_exact(&mut cid)?;
        self.content.set_limit(length);
        self.end = self.end.saturating_add(framed_size(length + Cid::LENGTH as u64));
        Ok(Some((Cid::from_bytes(&cid).map_err(invalid)?, length)))
    }

    /// Returns a reader for the unread part of the current block. It ends early if the stream is truncated.
    pub fn content(&mut self) -> &mut io::Take<R> {
        &mut self.content
    }

    /// Returns the stream offset of the unread part of the current block.
    pub fn offset(&self) -> u64 {
        self.end - self.content.limit()
    }

    /// Reads the current block, which must be the DAG-CBOR that `cid` names.
    pub fn block(&mut self, cid: Cid) -> Result<Vec<u8>, CarError> {
        if self.content.limit() > MAX_BLOCK_SIZE {
            return Err(CarError::BlockTooLarge(cid));
        }
        let mut block = vec![0; self.content.limit() as usize];
        self.content.read_exact(&mut block)?;
        if Cid::of_cbor(&block) != cid {
            return Err(invalid(format!("block {cid} does not match its hash")));
        }
        Ok(block)
    }
}

fn read_length(reader: &mut impl Read) -> Result<u64, CarError> {
    unsigned_varint::io::read_u64(reader).map_err(|error| match error {
        unsigned_varint::io::ReadError::Io(error) => error.into(),
        _ => invalid("a malformed length"),
    })
}

/// Returns `length` plus the size of its varint prefix. Only minimal varints are accepted, so the size of the
/// prefix follows from its value.
fn framed_size(length: u64) -> u64 {
    length.saturating_add(unsigned_varint::encode::u64(length, &mut unsigned_varint::encode::u64_buffer()).len() as u64)
}

fn write_length(out: &mut impl Write, length: u64) -> io::Result<()> {
    out.write_all(unsigned_varint::encode::u64(
        length,
        &mut unsigned_varint::encode::u64_buffer(),
    ))
}

pub fn write_header(out: &mut impl Write, root: Option<Cid>) -> io::Result<()> {
    let header = Header {
        roots: root.into_iter().collect(),
        version: 1,
    };
    let header = serde_ipld_dagcbor::to_vec(&header).map_err(io::Error::other)?;
    write_length(out, header.len() as u64)?;
    out.write_all(&header)
}

/// Writes a block's length prefix and CID. The caller must write the `length` bytes of content next.
pub fn write_section_start(out: &mut impl Write, cid: Cid, length: u64) -> io::Result<()> {
    write_length(out, length + Cid::LENGTH as u64)?;
    out.write_all(&cid.to_bytes())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> (Vec<u8>, [Cid; 2]) {
        let mut blocks = Blocks::default();
        let cids = [blocks.insert(vec![0xf6]), blocks.insert(vec![0x61; 200])];
        (
            Car {
                root: Some(cids[0]),
                blocks,
            }
            .to_bytes()
            .unwrap(),
            cids,
        )
    }

    #[test]
    fn what_is_written_reads_back() {
        let (bytes, cids) = sample();
        let car = Car::parse(&bytes).unwrap();
        assert_eq!((car.root, car.blocks.size()), (Some(cids[0]), 201));
        assert_eq!(Car::pick(&bytes[..], &cids[1..], u64::MAX).unwrap().size(), 200);
    }

    #[test]
    fn an_empty_block_is_an_absent_one() {
        let ((mut bytes, cids), lacking) = (sample(), Cid::of_cbor(b"lacking"));
        write_section_start(&mut bytes, lacking, 0).unwrap();
        let picked = Car::pick(&bytes[..], &[lacking, cids[0]], u64::MAX).unwrap();
        assert!(picked.contains(&cids[0]) && !picked.contains(&lacking));
    }

    #[test]
    fn no_flipped_bit_yields_a_wrong_block() {
        let (bytes, _) = sample();
        for bit in 0..bytes.len() * 8 {
            let mut damaged = bytes.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            for (cid, block) in Car::parse(&damaged).iter().flat_map(|car| car.blocks.iter()) {
                assert_eq!(cid.digest(), Cid::of_cbor(block).digest());
            }
        }
    }

    #[test]
    fn only_a_cut_between_sections_parses() {
        let (bytes, _) = sample();
        assert_eq!(
            (0..bytes.len())
                .filter(|end| Car::parse(&bytes[..*end]).is_ok())
                .count(),
            2
        );
    }

    #[test]
    fn a_huge_length_claim_is_a_cut_off_file() {
        let (mut bytes, cids) = sample();
        write_section_start(&mut bytes, cids[0], 1 << 60).unwrap();
        assert!(matches!(Car::parse(&bytes), Err(CarError::Truncated)));
    }
}
