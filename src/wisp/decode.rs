//! Decodes a blob into its file as a stream: base64 first, then one gzip layer. Only the record's flags
//! decide which steps apply; the encoding is never guessed from the content.

use std::io::{self, BufRead, BufReader, Read};

use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use base64::read::DecoderReader;
use flate2::bufread::GzDecoder;

use super::record::Content;

const BUFFER_SIZE: usize = 32 << 10;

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
        reader = Box::new(Members(Some(GzDecoder::new(BufReader::with_capacity(
            BUFFER_SIZE,
            reader,
        )))));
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
            let mut kept = 0;
            for index in 0..length {
                buffer[kept] = buffer[index];
                kept += usize::from(!buffer[index].is_ascii_whitespace());
            }
            if kept > 0 || length == 0 {
                return Ok(kept);
            }
        }
    }
}

/// Decodes concatenated gzip members. Unlike flate2's own reader it allows zero padding after them, as wisp.place does.
struct Members<R>(Option<GzDecoder<R>>);

impl<R: BufRead> Read for Members<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(member) = &mut self.0 {
            let length = member.read(buffer)?;
            if length > 0 || buffer.is_empty() {
                return Ok(length);
            }
            let more = skip_zeros(member.get_mut())?;
            self.0 = self
                .0
                .take()
                .filter(|_| more)
                .map(|member| GzDecoder::new(member.into_inner()));
        }
        Ok(0)
    }
}

/// Skips zero bytes, and returns whether any data follows them.
fn skip_zeros(reader: &mut impl BufRead) -> io::Result<bool> {
    loop {
        let available = reader.fill_buf()?;
        match available.iter().take_while(|byte| **byte == 0).count() {
            0 => return Ok(!available.is_empty()),
            zeros => reader.consume(zeros),
        }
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

    fn decode(blob: &[u8], base64: bool, gzip: bool) -> io::Result<Vec<u8>> {
        let mut file = Vec::new();
        decoder(
            blob,
            Content {
                blob: Cid::of_blob(blob),
                base64,
                gzip,
            },
        )
        .read_to_end(&mut file)
        .map(|_| file)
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
            prop_assert_eq!(decode(&blob, base64, zipped).unwrap(), file);
        }
    }

    #[test]
    fn content_is_never_guessed_and_only_one_layer_comes_off() {
        assert_eq!(decode(b"true", false, false).unwrap(), b"true");
        assert_eq!(decode(&gzip(b"x"), false, false).unwrap(), gzip(b"x"));
        assert_eq!(decode(&gzip(&gzip(b"x")), false, true).unwrap(), gzip(b"x"));
    }

    #[test]
    fn members_are_joined_and_zero_padding_is_allowed() {
        let blob = [gzip(b"one"), gzip(b""), gzip(b"two"), vec![0; 512]].concat();
        assert_eq!(decode(&blob, false, true).unwrap(), b"onetwo");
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
            assert!(decode(&blob, false, true).is_err(), "{blob:?}");
        }
        assert!(decode(b"<html>", true, false).is_err());
    }
}
