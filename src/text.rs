//! Helpers for untrusted text and for hand-edited files.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Whether a character could start a new log line, drive a terminal or reorder what it shows.
pub fn is_unprintable(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

pub fn printable(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        if is_unprintable(c) {
            escaped.extend(c.escape_default());
        } else {
            escaped.push(c);
        }
    }
    escaped
}

/// Truncates untrusted text so that it is short enough to quote in a message.
pub fn excerpt(text: &str) -> String {
    const LONGEST: usize = 160;
    match text.char_indices().nth(LONGEST) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// Formats a count with its noun: "1 site", "2 sites".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// Reads a file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, with any
/// line ending. Bytes that are none of these become U+FFFD.
pub fn decode_file(bytes: &[u8]) -> String {
    let unmarked: &'static Encoding = match bytes {
        [0, 1..=0x7f, ..] => UTF_16BE,
        [1..=0x7f, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let (text, _, _) = unmarked.decode(bytes);
    text.replace("\r\n", "\n").replace('\r', "\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_and_direction_characters_are_escaped() {
        assert_eq!(printable("é\n\x1b[2J\u{9b}\u{202e}x"), r"é\n\u{1b}[2J\u{9b}\u{202e}x");
    }

    #[test]
    fn an_excerpt_ends_on_a_character() {
        assert_eq!(excerpt(&"é".repeat(500)), "é".repeat(160) + "…");
    }

    #[test]
    fn every_common_way_to_save_a_file_reads_alike() {
        for text in ["a é\nb\n", "\u{feff}a é\r\nb\r\n", "a é\rb\r"] {
            let little: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [text.as_bytes(), &little, &big] {
                assert_eq!(decode_file(bytes), "a é\nb\n");
            }
        }
    }
}
