//! Finds out whether a file is UTF-8 text.
//!
//! A `charset` in the `Content-Type` header overrules what a page declares for itself. So `charset=utf-8` must never
//! be sent with text in another encoding, or a page that works without the header would be garbled.

use std::io::{self, Read};

use encoding_rs::{Encoding, UTF_8};

/// Browsers look this far into a page for its own declaration.
const HEAD_SIZE: usize = 1024;
const BUFFER_SIZE: usize = 64 << 10;
/// How ISO-2022 switches to a character set of several bytes.
const ISO_2022_ESCAPE: &[u8] = b"\x1b$";

/// Checks a file that arrives in pieces. Call [`Self::update`] with each piece, and then [`Self::finish`].
#[derive(Default)]
pub struct Utf8Check {
    /// The start of the file, where it may declare its own encoding.
    head: Vec<u8>,
    /// The start of a character that the last piece cut off.
    unfinished: Vec<u8>,
    has_failed: bool,
}

impl Utf8Check {
    /// Whether `file` is UTF-8 text. Reading stops at the first piece that shows that it is not.
    pub fn of(mut file: impl Read) -> io::Result<bool> {
        let mut check = Self::default();
        let mut buffer = vec![0; BUFFER_SIZE];
        while !check.has_failed {
            let length = file.read(&mut buffer)?;
            if length == 0 {
                break;
            }
            check.update(&buffer[..length]);
        }
        Ok(check.finish())
    }

    /// Takes the next piece of the file. A piece may start or end in the middle of a character.
    pub fn update(&mut self, piece: &[u8]) {
        let room = HEAD_SIZE - self.head.len();
        self.head.extend(piece.iter().take(room));

        if self.has_failed || has_marks_of_another_encoding(piece) {
            self.has_failed = true;
            return;
        }

        // A character that was cut off is completed one byte at a time, so that the piece need not be copied.
        let mut rest = piece;
        while !self.unfinished.is_empty() {
            let Some((next_byte, after)) = rest.split_first() else {
                return;
            };
            let mut character = std::mem::take(&mut self.unfinished);
            character.push(*next_byte);
            self.validate(&character);
            rest = after;
        }
        if !self.has_failed {
            self.validate(rest);
        }
    }

    /// Checks bytes that begin at the start of a character, and keeps a last character that is incomplete.
    fn validate(&mut self, bytes: &[u8]) {
        let Err(error) = str::from_utf8(bytes) else {
            return;
        };
        let is_only_cut_off = error.error_len().is_none();
        if is_only_cut_off {
            self.unfinished = bytes[error.valid_up_to()..].to_vec();
        } else {
            self.has_failed = true;
        }
    }

    /// Whether the whole file was valid UTF-8, and declared no other encoding.
    pub fn finish(self) -> bool {
        if self.has_failed || !self.unfinished.is_empty() {
            return false;
        }
        match declared_encoding(&self.head) {
            Some(encoding) => encoding == UTF_8,
            None => true,
        }
    }
}

/// Text in UTF-16 or ISO-2022 can be valid UTF-8 by chance. NULs give the first away, and an escape the second.
fn has_marks_of_another_encoding(piece: &[u8]) -> bool {
    memchr::memchr(0, piece).is_some() || memchr::memmem::find(piece, ISO_2022_ESCAPE).is_some()
}

/// The encoding that an HTML page, an XML file or a style sheet declares for itself.
fn declared_encoding(head: &[u8]) -> Option<&'static Encoding> {
    let head = String::from_utf8_lossy(head).to_ascii_lowercase();
    let head = head.trim_start();

    let after_keyword = if head.starts_with('<') {
        head.split('<').find_map(text_after_encoding_keyword)?
    } else {
        head.strip_prefix("@charset")?
    };
    let value = after_keyword.trim_start_matches(['=', ' ', '"', '\'']);
    let label = value.split(['"', '\'', ' ', ';', '/']).next()?;
    let encoding = Encoding::for_label(label.as_bytes())?;

    // A page whose declaration could be read as ASCII cannot be UTF-16, so browsers take that label for UTF-8.
    // `output_encoding` does the same.
    Some(encoding.output_encoding())
}

/// What follows `encoding` in an XML declaration, or `charset` in a `meta` tag. `tag` starts after its `<`.
fn text_after_encoding_keyword(tag: &str) -> Option<&str> {
    let (after_name, keyword) = match tag.strip_prefix("?xml") {
        Some(after_name) => (after_name, "encoding"),
        None => (tag.strip_prefix("meta")?, "charset"),
    };
    let attributes = after_name.split('>').next()?;
    let (_, after_keyword) = attributes.split_once(keyword)?;
    Some(after_keyword)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_utf8_passes_however_it_is_cut() {
        for (file, is_utf8) in [
            (&b""[..], true),
            ("\u{feff}é € 😀".as_bytes(), true),
            (b"\x1b[1mbold, with charset=latin1 in its text", true),
            (b"<meta charset=UTF-8><p>charset=latin1", true),
            (b"caf\xe9", false),
            (b"caf\xc3", false),
            (b"\xe2\x82 ", false),
            (b"h\0i\0", false),
            (
                b"<!doctype html><META http-equiv=content-type content='text/html; charset=Shift_JIS'>",
                false,
            ),
            (b"<?xml version='1.0' encoding='ISO-8859-1'?>", false),
            (b"@charset \"koi8-r\";", false),
        ] {
            for size in [1, 2, 3, 1000] {
                let mut check = Utf8Check::default();
                for piece in file.chunks(size) {
                    check.update(piece);
                }
                assert_eq!(check.finish(), is_utf8, "{file:?} in pieces of {size}");
            }
        }

        let iso_2022: &[u8] = b"\x1b$B$3$s\x1b(B";
        assert!(!Utf8Check::of(iso_2022).unwrap());
    }
}
