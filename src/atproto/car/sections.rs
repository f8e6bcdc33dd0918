//! The framing of a CAR file, read and written one section at a time.
//!
//! ```text
//! file    = length header section*
//! section = length CID block
//! ```
//!
//! Each length is a varint that counts the bytes after it, so a section's length includes its CID. Lengths come from
//! strangers, so nothing is allocated for one until it has been checked against a limit.

use std::io::{self, BufRead, Read, Write};

use serde::{Deserialize, Serialize};

use super::error::{CarError, invalid};
use crate::atproto::Cid;

const CAR_VERSION: u64 = 1;
const MAX_HEADER_SIZE: u64 = 64 << 10;
/// Twice the protocol's limit for a record.
pub const MAX_BLOCK_SIZE: u64 = 2 << 20;

#[derive(Serialize, Deserialize)]
struct CarHeader {
    roots: Vec<Cid>,
    version: u64,
}

/// Walks the framing of a CARv1 stream without holding its blocks.
pub struct Sections<R> {
    /// The stream, limited to the unread part of the current block.
    content: io::Take<R>,
    /// Where the current block ends in the stream.
    end: u64,
    /// The first root that the header names.
    pub root: Option<Cid>,
}

impl<R: BufRead> Sections<R> {
    /// Reads the header, and stops before the first section.
    pub fn open(mut reader: R) -> Result<Self, CarError> {
        let header_length = read_length(&mut reader)?;
        if header_length > MAX_HEADER_SIZE {
            return Err(invalid("no CAR header"));
        }
        let mut encoded = vec![0; header_length as usize];
        reader.read_exact(&mut encoded)?;

        let header: CarHeader = serde_ipld_dagcbor::from_slice(&encoded).map_err(|_| invalid("no CAR header"))?;
        if header.version != CAR_VERSION {
            return Err(invalid(format!("CAR version {}", header.version)));
        }

        Ok(Self {
            content: reader.take(0),
            end: framed_size(header_length),
            root: header.roots.first().copied(),
        })
    }

    /// Moves to the next block, and returns its CID and length. Returns `None` at the end of the stream.
    pub fn next(&mut self) -> Result<Option<(Cid, u64)>, CarError> {
        self.skip_rest_of_block()?;

        let reader = self.content.get_mut();
        let is_at_end = reader.fill_buf()?.is_empty();
        if is_at_end {
            return Ok(None);
        }

        let section_length = read_length(reader)?;
        let Some(block_length) = section_length.checked_sub(Cid::LENGTH as u64) else {
            return Err(invalid("a section is shorter than a CID"));
        };
        let mut cid_bytes = [0; Cid::LENGTH];
        reader.read_exact(&mut cid_bytes)?;
        self.content.set_limit(block_length);
        self.end = self.end.saturating_add(framed_size(section_length));

        let cid = Cid::from_bytes(&cid_bytes).map_err(invalid)?;
        Ok(Some((cid, block_length)))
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
        let length = self.content.limit();
        if length > MAX_BLOCK_SIZE {
            return Err(CarError::BlockTooLarge(cid));
        }
        let mut block = vec![0; length as usize];
        self.content.read_exact(&mut block)?;

        if Cid::of_cbor(&block) != cid {
            return Err(invalid(format!("block {cid} does not match its hash")));
        }
        Ok(block)
    }

    fn skip_rest_of_block(&mut self) -> Result<(), CarError> {
        while self.content.limit() > 0 {
            let available = self.content.fill_buf()?.len();
            if available == 0 {
                return Err(CarError::Truncated);
            }
            self.content.consume(available);
        }
        Ok(())
    }
}

fn read_length(reader: &mut impl Read) -> Result<u64, CarError> {
    match unsigned_varint::io::read_u64(reader) {
        Ok(length) => Ok(length),
        Err(unsigned_varint::io::ReadError::Io(error)) => Err(error.into()),
        Err(_) => Err(invalid("a malformed length")),
    }
}

/// Returns `length` plus the size of its varint prefix. Only minimal varints are accepted, so the size of the
/// prefix follows from its value.
fn framed_size(length: u64) -> u64 {
    let mut buffer = unsigned_varint::encode::u64_buffer();
    let prefix = unsigned_varint::encode::u64(length, &mut buffer);
    length.saturating_add(prefix.len() as u64)
}

fn write_length(out: &mut impl Write, length: u64) -> io::Result<()> {
    let mut buffer = unsigned_varint::encode::u64_buffer();
    let prefix = unsigned_varint::encode::u64(length, &mut buffer);
    out.write_all(prefix)
}

pub fn write_header(out: &mut impl Write, root: Option<Cid>) -> io::Result<()> {
    let header = CarHeader {
        roots: root.into_iter().collect(),
        version: CAR_VERSION,
    };
    let encoded = serde_ipld_dagcbor::to_vec(&header).map_err(io::Error::other)?;
    write_length(out, encoded.len() as u64)?;
    out.write_all(&encoded)
}

/// Writes a block's length prefix and CID. The caller must write the `length` bytes of content next.
pub fn write_section_start(out: &mut impl Write, cid: Cid, length: u64) -> io::Result<()> {
    write_length(out, length + Cid::LENGTH as u64)?;
    out.write_all(&cid.to_bytes())
}
