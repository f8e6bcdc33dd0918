//! The framing of the ledger's files.
//!
//! A file is a series of parts. Each part is a line `wisp-mirror KIND LENGTH SHA256`, the content, and a newline.
//! Since each has its own hash, a reader checks only the parts that it needs, and damage to one spares the others.

use std::fs::File;
use std::io::{self, BufRead, BufReader, ErrorKind, Read, Seek};
use std::path::Path;

use sha2::{Digest, Sha256};

use super::LedgerError;
use crate::disk::At;

/// More than any part's first line takes. Without it, a damaged file could be read whole in search of a newline.
const MAX_LINE_LENGTH: u64 = 128;
/// Far more than the largest site that the limits allow.
const MAX_PART_SIZE: u32 = 1 << 30;

/// Frames `content` as one part.
pub fn seal(kind: &str, content: &[u8]) -> Vec<u8> {
    let length = content.len();
    let sha256 = hash_in_hex(content);
    let line = format!("wisp-mirror {kind} {length} {sha256}\n");
    [line.as_bytes(), content, b"\n"].concat()
}

/// Returns the content of the part of this kind, or `None` if there is no sound one.
pub fn unseal(kind: &str, bytes: &[u8]) -> Option<Vec<u8>> {
    let file = io::Cursor::new(bytes);
    find_part(file, kind).unwrap_or(None)
}

/// Reads the part of this kind from a file, and checks its hash.
pub(super) fn read_part(path: &Path, kind: &str) -> Result<Vec<u8>, LedgerError> {
    let file = match File::open(path).at("read", path) {
        Ok(file) => file,
        Err(error) if error.is(ErrorKind::NotFound) => return Err(LedgerError::Missing(path.to_owned())),
        Err(error) => return Err(error.into()),
    };

    let content = find_part(BufReader::new(file), kind).at("read", path)?;
    content.ok_or_else(|| LedgerError::Damaged {
        path: path.to_owned(),
        cause: format!("its part \"{kind}\" is lost, or does not match its hash"),
    })
}

/// Skips from part to part, and reads only the content of the wanted one. Returns `None` if that is absent or damaged.
///
/// A damaged first line ends the search, since only its length says where the next part starts.
fn find_part(mut file: impl BufRead + Seek, wanted: &str) -> io::Result<Option<Vec<u8>>> {
    loop {
        let mut line = Vec::new();
        file.by_ref().take(MAX_LINE_LENGTH).read_until(b'\n', &mut line)?;
        let Some(header) = PartHeader::parse(&line) else {
            return Ok(None);
        };

        if header.kind != wanted {
            let content_and_newline = i64::from(header.length) + 1;
            file.seek_relative(content_and_newline)?;
            continue;
        }

        // The buffer grows with what is really there, whatever a damaged length claims.
        let mut content = Vec::new();
        file.take(header.length.into()).read_to_end(&mut content)?;
        if hash_in_hex(&content) != header.sha256 {
            return Ok(None);
        }
        return Ok(Some(content));
    }
}

fn hash_in_hex(content: &[u8]) -> String {
    hex::encode(Sha256::digest(content))
}

/// The line that starts a part.
struct PartHeader<'a> {
    kind: &'a str,
    length: u32,
    sha256: &'a str,
}

impl<'a> PartHeader<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        let text = str::from_utf8(line).ok()?;
        let words: Vec<&str> = text.strip_suffix('\n')?.split(' ').collect();
        let ["wisp-mirror", kind, length, sha256] = words[..] else {
            return None;
        };

        let length: u32 = length.parse().ok()?;
        if length > MAX_PART_SIZE {
            return None;
        }
        Some(Self { kind, length, sha256 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_flipped_bit_changes_what_is_read() {
        let file = [seal("one", b"first"), seal("two", b"second\n")].concat();
        assert_eq!(unseal("two", &file).unwrap(), b"second\n");

        for bit in 0..file.len() * 8 {
            let mut damaged = file.clone();
            damaged[bit / 8] ^= 1 << (bit % 8);
            assert!(unseal("one", &damaged).is_none_or(|content| content == b"first"));
            assert!(unseal("two", &damaged).is_none_or(|content| content == b"second\n"));
        }
    }

    #[test]
    fn damage_to_the_content_of_one_part_spares_the_next() {
        let mut file = [seal("one", b"first"), seal("two", b"second")].concat();
        let content_start = memchr::memmem::find(&file, b"first").unwrap();
        file[content_start] = b'F';

        assert_eq!(unseal("one", &file), None);
        assert_eq!(unseal("two", &file).unwrap(), b"second");
    }
}
