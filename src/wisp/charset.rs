//! Whether a file is UTF-8 text, so that `charset=utf-8` is never claimed for text in another encoding.

use std::io::{self, Read};

use encoding_rs::{Encoding, UTF_8};

/// Browsers look this far into a page for its own declaration.
const HEAD_SIZE: usize = 1024;

/// Is given a file piece by piece.
#[derive(Default)]
pub struct Utf8Check {
    head: Vec<u8>,
    /// The start of a character that the last piece cut off.
    unfinished: Vec<u8>,
    has_failed: bool,
}

impl Utf8Check {
    /// Reads only as far as it must.
    pub fn of(mut file: impl Read) -> io::Result<bool> {
        let (mut check, mut buffer) = (Self::default(), vec![0; 64 << 10]);
        while !check.has_failed
            && let length @ 1.. = file.read(&mut buffer)?
        {
            check.update(&buffer[..length]);
        }
        Ok(check.finish())
    }

    pub fn update(&mut self, mut piece: &[u8]) {
        self.head.extend(piece.iter().take(HEAD_SIZE - self.head.len()));
        // UTF-16 and ISO-2022 can be valid UTF-8 by chance. The first has NULs, and the second has this escape.
        self.has_failed =
            self.has_failed || memchr::memchr(0, piece).is_some() || memchr::memmem::find(piece, b"\x1b$").is_some();
        while !self.has_failed && !piece.is_empty() {
            // A character that was cut off is completed one byte at a time.
            let (now, later) = piece.split_at(if self.unfinished.is_empty() { piece.len() } else { 1 });
            let joined = (!self.unfinished.is_empty()).then(|| [&self.unfinished[..], now].concat());
            let text = joined.as_deref().unwrap_or(now);
            match str::from_utf8(text) {
                Ok(_) => self.unfinished.clear(),
                Err(error) if error.error_len().is_none() => self.unfinished = text[error.valid_up_to()..].to_vec(),
                Err(_) => self.has_failed = true,
            }
            piece = later;
        }
    }

    pub fn finish(self) -> bool {
        !self.has_failed && self.unfinished.is_empty() && declared(&self.head).is_none_or(|declared| declared == UTF_8)
    }
}

/// The encoding that an HTML page, an XML file or a style sheet declares for itself. A header would overrule it.
fn declared(head: &[u8]) -> Option<&'static Encoding> {
    let head = String::from_utf8_lossy(head).to_ascii_lowercase();
    let after_keyword = match head.trim_start() {
        css if css.starts_with("@charset") => css.strip_prefix("@charset"),
        markup if markup.starts_with('<') => markup.split('<').find_map(|tag| {
            let keyword = if tag.starts_with("?xml") { "encoding" } else { "charset" };
            let attributes = tag
                .strip_prefix("?xml")
                .or(tag.strip_prefix("meta"))?
                .split('>')
                .next()?;
            Some(attributes.split_once(keyword)?.1)
        }),
        _ => None,
    };
    let label = after_keyword?
        .trim_start_matches(['=', ' ', '"', '\''])
        .split(['"', '\'', ' ', ';', '/'])
        .next()?;
    // A page that was read as ASCII cannot be UTF-16, so browsers take that label for UTF-8.
    Encoding::for_label(label.as_bytes()).map(Encoding::output_encoding)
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
                file.chunks(size).for_each(|piece| check.update(piece));
                assert_eq!(check.finish(), is_utf8, "{file:?} in pieces of {size}");
            }
        }
        assert!(!Utf8Check::of(&b"\x1b$B$3$s\x1b(B"[..]).unwrap());
    }
}
