//! Decodes a blob into its file, as a stream: base64 first, and then one layer of gzip.
//!
//! Only the record's flags decide which steps apply. A guess from the content would damage some files: a JSON file
//! that holds `true` is also valid base64, and a published `.gz` file must stay compressed.

use std::io::{self, BufRead, BufReader, Read};

use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use base64::read::DecoderReader;
use flate2::bufread::GzDecoder;

use super::record::Content;

const BUFFER_SIZE: usize = 32 << 10;

/// Accepts base64 with or without padding, as wisp.place does.
static BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new()
        .with_decode_padding_mode(DecodePaddingMode::Indifferent)
        .with_decode_allow_trailing_bits(true),
);

/// Returns a reader of the decoded file. Reading fails if the blob is not encoded as its flags say. The
/// output is unbounded, so the caller must limit how much it reads.
pub fn decoder<'a>(blob: impl Read + Send + 'a, content: Content) -> Box<dyn Read + Send + 'a> {
    let mut reader: Box<dyn Read + Send + 'a> = Box::new(blob);
    if content.base64 {
        let text = BufReader::with_capacity(BUFFER_SIZE, WithoutWhitespace(reader));
        reader = Box::new(DecoderReader::new(text, &BASE64));
    }
    if content.gzip {
        let compressed = BufReader::with_capacity(BUFFER_SIZE, reader);
        reader = Box::new(GzipMembers::new(compressed));
    }
    reader
}

/// Names the encoding that the flags claim, for use in messages.
pub fn describe(content: Content) -> &'static str {
    match (content.base64, content.gzip) {
        (true, true) => "base64 of gzip",
        (true, false) => "base64",
        (false, true) => "gzip",
        (false, false) => "plain",
    }
}

/// A reader that drops ASCII whitespace, such as the line breaks in base64.
struct WithoutWhitespace<R>(R);

impl<R: Read> Read for WithoutWhitespace<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let length = self.0.read(buffer)?;

            // Each byte is moved to the front, where the next one overwrites it if it is whitespace.
            let mut kept = 0;
            for index in 0..length {
                let byte = buffer[index];
                buffer[kept] = byte;
                kept += usize::from(!byte.is_ascii_whitespace());
            }

            // Returning 0 would mean the end of the input, so a read of nothing but whitespace is repeated.
            if kept > 0 || length == 0 {
                return Ok(kept);
            }
        }
    }
}

/// Decodes gzip streams that follow one another, which the format calls members.
///
/// wisp.place allows zero bytes after a member. flate2's own reader of several members does not, hence this one.
struct GzipMembers<R> {
    /// `None` once the input has ended.
    current: Option<GzDecoder<R>>,
}

impl<R: BufRead> GzipMembers<R> {
    fn new(compressed: R) -> Self {
        Self {
            current: Some(GzDecoder::new(compressed)),
        }
    }
}

impl<R: BufRead> Read for GzipMembers<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.current {
            let length = member.read(buffer)?;
            if length > 0 || buffer.is_empty() {
                return Ok(length);
            }

            let has_another_member = skip_zeros(member.get_mut())?;
            let finished = self.current.take();
            if has_another_member && let Some(finished) = finished {
                self.current = Some(GzDecoder::new(finished.into_inner()));
            }
        }
        Ok(0)
    }
}

/// Skips zero bytes, and returns whether any data follows them.
fn skip_zeros(reader: &mut impl BufRead) -> io::Result<bool> {
    loop {
        let available = reader.fill_buf()?;
        let zeros = available.iter().take_while(|byte| **byte == 0).count();
        if zeros == 0 {
            return Ok(!available.is_empty());
        }
        reader.consume(zeros);
    }
}

#[cfg(test)]
mod tests {
    use base64::Engine;
    use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};
    use proptest::prelude::*;

    use super::*;
    use crate::atproto::Cid;
    use crate::atproto::fixtures::seeded;

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        let mut zipped = Vec::new();
        flate2::read::GzEncoder::new(bytes, flate2::Compression::fast())
            .read_to_end(&mut zipped)
            .unwrap();
        zipped
    }

    /// What a record says about the encoding of its blob.
    #[derive(Clone, Copy)]
    struct Flags {
        base64: bool,
        gzip: bool,
    }

    const PLAIN: Flags = Flags {
        base64: false,
        gzip: false,
    };
    const ONLY_GZIP: Flags = Flags { gzip: true, ..PLAIN };
    const ONLY_BASE64: Flags = Flags { base64: true, ..PLAIN };

    fn decode(blob: &[u8], flags: Flags) -> io::Result<Vec<u8>> {
        let content = Content {
            blob: Cid::of_blob(blob),
            base64: flags.base64,
            gzip: flags.gzip,
        };
        let mut file = Vec::new();
        decoder(blob, content).read_to_end(&mut file)?;
        Ok(file)
    }

    proptest! {
        #![proptest_config(seeded(128))]

        #[test]
        fn every_encoding_decodes_to_the_file(
            file in proptest::collection::vec(any::<u8>(), 0..5000),
            (base64, zipped, padded) in any::<(bool, bool, bool)>(),
            width in 1..200_usize,
        ) {
            let mut blob = if zipped { gzip(&file) } else { file.clone() };
            if base64 {
                let text = if padded { STANDARD.encode(blob) } else { STANDARD_NO_PAD.encode(blob) };
                blob = text.as_bytes().chunks(width).flat_map(|line| [line, b"\r\n"].concat()).collect();
            }
            let flags = Flags { base64, gzip: zipped };
            prop_assert_eq!(decode(&blob, flags).unwrap(), file);
        }
    }

    #[test]
    fn content_is_never_guessed_and_only_one_layer_comes_off() {
        assert_eq!(decode(b"true", PLAIN).unwrap(), b"true");

        let zipped_once = gzip(b"x");
        let zipped_twice = gzip(&zipped_once);
        assert_eq!(decode(&zipped_once, PLAIN).unwrap(), zipped_once);
        assert_eq!(decode(&zipped_twice, ONLY_GZIP).unwrap(), zipped_once);
    }

    #[test]
    fn members_are_joined_and_zero_padding_is_allowed() {
        let blob = [gzip(b"one"), gzip(b""), gzip(b"two"), vec![0; 512]].concat();
        assert_eq!(decode(&blob, ONLY_GZIP).unwrap(), b"onetwo");
    }

    #[test]
    fn a_blob_that_contradicts_its_flags_fails() {
        let whole = gzip(b"hello");
        for blob in [
            b"plain text".to_vec(),
            Vec::new(),
            whole[..whole.len() - 1].to_vec(),
            [&whole[..], b"junk"].concat(),
        ] {
            assert!(decode(&blob, ONLY_GZIP).is_err(), "{blob:?}");
        }
        assert!(decode(b"<html>", ONLY_BASE64).is_err());
    }
}
