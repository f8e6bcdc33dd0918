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

const MAX_LINE_LENGTH: u64 = 128;
/// Far more than the largest site that the limits allow.
const MAX_PART_SIZE: u32 = 1 << 30;

/// Frames `content` as one part.
pub fn seal(kind: &str, content: &[u8]) -> Vec<u8> {
    let line = format!(
        "wisp-mirror {kind} {} {}\n",
        content.len(),
        hex::encode(Sha256::digest(content))
    );
    [line.as_bytes(), content, b"\n"].concat()
}

/// Returns the content of the part of this kind, or `None` if there is no sound one.
pub fn unseal(kind: &str, bytes: &[u8]) -> Option<Vec<u8>> {
    find_part(io::Cursor::new(bytes), kind).ok().flatten()
}

/// Reads the part of this kind from a file, and checks its hash.
pub(super) fn read_part(path: &Path, kind: &str) -> Result<Vec<u8>, LedgerError> {
    let file = match File::open(path).at("read", path) {
        Err(error) if error.is(ErrorKind::NotFound) => return Err(LedgerError::Missing(path.to_owned())),
        opened => opened?,
    };
    let content = find_part(BufReader::new(file), kind).at("read", path)?;
    content.ok_or_else(|| LedgerError::Damaged {
        path: path.to_owned(),
        cause: format!("its part \"{kind}\" is lost, or does not match its hash"),
    })
}

fn find_part(mut file: impl BufRead + Seek, wanted: &str) -> io::Result<Option<Vec<u8>>> {
    loop {
        let mut line = Vec::new();
        file.by_ref().take(MAX_LINE_LENGTH).read_until(b'\n', &mut line)?;
        let Some(header) = Header::parse(&line) else {
            return Ok(None);
        };
        if header.kind != wanted {
            file.seek_relative(i64::from(header.length) + 1)?;
            continue;
        }
        // The buffer grows with what is really there, whatever a damaged length claims.
        let mut content = Vec::new();
        file.take(header.length.into()).read_to_end(&mut content)?;
        let is_sound = hex::encode(Sha256::digest(&content)) == header.sha256;
        return Ok(is_sound.then_some(content));
    }
}

struct Header<'a> {
    kind: &'a str,
    length: u32,
    sha256: &'a str,
}

impl<'a> Header<'a> {
    fn parse(line: &'a [u8]) -> Option<Self> {
        let line = str::from_utf8(line).ok()?.strip_suffix('\n')?;
        let ["wisp-mirror", kind, length, sha256] = Vec::from_iter(line.split(' '))[..] else {
            return None;
        };
        let length = length.parse().ok().filter(|length| *length <= MAX_PART_SIZE)?;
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
        let at = memchr::memmem::find(&file, b"first").unwrap();
        file[at] = b'F';
        assert_eq!(unseal("one", &file), None);
        assert_eq!(unseal("two", &file).unwrap(), b"second");
    }
}
