//! A borrowed view of one CBOR value.
//!
//! Nothing is decoded until it is asked for, so a field that we never read cannot make a record invalid and
//! costs no memory. This module sets no limit on nesting; the caller must set its own.

use minicbor::Decoder;

use super::Cid;

const CID_TAG: u64 = 42;

/// The encoded bytes of one well-formed CBOR value.
#[derive(Clone, Copy, Debug)]
pub struct Cbor<'a>(&'a [u8]);

impl<'a> Cbor<'a> {
    /// Returns `None` unless `bytes` is exactly one well-formed value. After this check no accessor can meet
    /// malformed or truncated data, so an iterator that ends has really reached the end of its list.
    pub fn whole(bytes: &'a [u8]) -> Option<Self> {
        let mut decoder = Decoder::new(bytes);
        (decoder.skip().is_ok() && decoder.position() == bytes.len()).then_some(Self(bytes))
    }

    pub fn text(self) -> Option<&'a str> {
        Decoder::new(self.0).str().ok()
    }

    pub fn bytes(self) -> Option<&'a [u8]> {
        Decoder::new(self.0).bytes().ok()
    }

    pub fn bool(self) -> Option<bool> {
        Decoder::new(self.0).bool().ok()
    }

    pub fn unsigned(self) -> Option<u64> {
        Decoder::new(self.0).u64().ok()
    }

    pub fn is_null(self) -> bool {
        Decoder::new(self.0).null().is_ok()
    }

    /// Reads a CID link. Also accepts the JSON form, the map `{"$link": "bafk..."}`. The PDS implementations
    /// Cirrus, rsky and Tranquil each stored that form for months, and the records are signed, so they will
    /// never be corrected.
    pub fn link(self) -> Option<Cid> {
        if let Some([text]) = self.fields(["$link"]) {
            return text?.text()?.parse().ok();
        }
        let mut decoder = Decoder::new(self.0);
        decoder.tag().ok().filter(|tag| tag.as_u64() == CID_TAG)?;
        Cid::from_bytes(decoder.bytes().ok()?.strip_prefix(&[0])?).ok()
    }

    pub fn items(self) -> Option<impl Iterator<Item = Self>> {
        let mut reader = self.reader();
        let length = reader.list()?;
        Some((0..length).map_while(move |_| reader.value()))
    }

    /// Returns the values of `keys` in one pass, or `None` if this is not a map. A null value counts as absent.
    pub fn fields<const N: usize>(self, keys: [&str; N]) -> Option<[Option<Self>; N]> {
        let mut reader = self.reader();
        let mut values = [None; N];
        for _ in 0..reader.map()? {
            let key = reader.key()?;
            reader.pick(key, &keys, &mut values)?;
        }
        Some(values)
    }

    pub fn reader(self) -> Reader<'a> {
        Reader(Decoder::new(self.0))
    }
}

/// Reads a value in one sequential pass. Use it for deep trees, where a [`Cbor`] view at each level would
/// rescan every subtree.
pub struct Reader<'a>(Decoder<'a>);

impl<'a> Reader<'a> {
    /// Enters a map, and returns its number of pairs.
    pub fn map(&mut self) -> Option<u64> {
        self.0.map().ok()?
    }

    /// Enters a list, and returns its length.
    pub fn list(&mut self) -> Option<u64> {
        self.0.array().ok()?
    }

    pub fn key(&mut self) -> Option<&'a str> {
        self.0.str().ok()
    }

    pub fn value(&mut self) -> Option<Cbor<'a>> {
        let start = self.0.position();
        self.0.skip().ok()?;
        self.0.input().get(start..self.0.position()).map(Cbor)
    }

    /// Consumes the next value. If `key` is one of `keys`, stores the value at the same index in `values`.
    pub fn pick<const N: usize>(
        &mut self,
        key: &str,
        keys: &[&str; N],
        values: &mut [Option<Cbor<'a>>; N],
    ) -> Option<()> {
        let value = self.value()?;
        if let Some(index) = keys.iter().position(|wanted| *wanted == key) {
            values[index] = Some(value).filter(|value| !value.is_null());
        }
        Some(())
    }
}
