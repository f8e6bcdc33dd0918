//! Helpers for untrusted text and for hand-edited files.
//!
//! File names and servers' error messages come from strangers, and end up in logs and on terminals. [`excerpt`] bounds
//! their length, and [`printable`] makes them safe to show.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// The most characters that [`excerpt`] keeps.
const LONGEST_EXCERPT: usize = 160;

/// Whether a character could start a new log line, drive a terminal or reorder what it shows.
pub fn is_unprintable(character: char) -> bool {
    match character {
        // The separators of lines and of paragraphs.
        '\u{2028}' | '\u{2029}' => true,
        // The marks that set a direction of writing.
        '\u{61c}' | '\u{200e}' | '\u{200f}' => true,
        // The embeddings, overrides and isolates, which do so for a run of text.
        '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => true,
        _ => character.is_control(),
    }
}

/// Replaces each unprintable character with its escape, such as `\n` or `\u{1b}`.
pub fn printable(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if is_unprintable(character) {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}

/// Truncates untrusted text so that it is short enough to quote in a message.
pub fn excerpt(text: &str) -> String {
    match text.char_indices().nth(LONGEST_EXCERPT) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}

/// Formats a count with its noun: "1 site", "2 sites".
pub fn counted(count: u64, noun: &str) -> String {
    let plural = if count == 1 { "" } else { "s" };
    format!("{count} {noun}{plural}")
}

/// Reads a file as editors save it: UTF-8 or UTF-16, with or without a byte-order mark, with any
/// line ending. Bytes that are none of these become U+FFFD.
pub fn decode_file(bytes: &[u8]) -> String {
    // In UTF-16, an ASCII character has a zero byte beside it, and the side gives the byte order.
    let guess: &'static Encoding = match bytes {
        [0, 1..=0x7f, ..] => UTF_16BE,
        [1..=0x7f, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    // `decode` obeys a byte-order mark, and uses our guess only if there is none.
    let (text, _encoding, _had_errors) = guess.decode(bytes);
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
