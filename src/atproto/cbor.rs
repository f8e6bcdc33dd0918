//! A borrowed view of one CBOR value.
//!
//! Nothing is decoded until it is asked for, so a field that we never read cannot make a record invalid and
//! costs no memory. This module sets no limit on nesting; the caller must set its own.

use minicbor::Decoder;

use super::Cid;

/// The CBOR tag that marks a byte string as a link.
const CID_TAG: u64 = 42;
/// DAG-CBOR puts this byte before the CID in a link.
const CID_PREFIX: &[u8] = &[0];

/// The encoded bytes of one well-formed CBOR value. Each accessor returns `None` if the value is of another type.
#[derive(Clone, Copy, Debug)]
pub struct Cbor<'a>(&'a [u8]);

impl<'a> Cbor<'a> {
    /// Returns `None` unless `bytes` is exactly one well-formed value. After this check no accessor can meet
    /// malformed or truncated data, so an iterator that ends has really reached the end of its list.
    pub fn whole(bytes: &'a [u8]) -> Option<Self> {
        let mut decoder = Decoder::new(bytes);
        decoder.skip().ok()?;
        if decoder.position() != bytes.len() {
            return None;
        }
        Some(Self(bytes))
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
        if let Some([json_link]) = self.fields(["$link"]) {
            let text = json_link?.text()?;
            return text.parse().ok();
        }

        let mut decoder = Decoder::new(self.0);
        let tag = decoder.tag().ok()?;
        if tag.as_u64() != CID_TAG {
            return None;
        }
        let prefixed = decoder.bytes().ok()?;
        let cid = prefixed.strip_prefix(CID_PREFIX)?;
        Cid::from_bytes(cid).ok()
    }

    /// Returns the items of a list.
    pub fn items(self) -> Option<impl Iterator<Item = Self>> {
        let mut reader = self.reader();
        let length = reader.list()?;
        Some((0..length).map_while(move |_| reader.value()))
    }

    /// Returns the value of one key, or `None` if this is not a map that has it. A null value counts as absent.
    pub fn field(self, key: &str) -> Option<Self> {
        let [value] = self.fields([key])?;
        value
    }

    /// Returns the values of `keys` in one pass, or `None` if this is not a map. A null value counts as absent.
    pub fn fields<const N: usize>(self, keys: [&str; N]) -> Option<[Option<Self>; N]> {
        let mut reader = self.reader();
        let mut values = [None; N];
        let pair_count = reader.map()?;
        for _ in 0..pair_count {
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
///
/// Maps and lists that do not state their length are refused. DAG-CBOR does not allow them.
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

    /// Consumes the key of a map's next pair.
    pub fn key(&mut self) -> Option<&'a str> {
        self.0.str().ok()
    }

    /// Consumes the next value, with all that it contains, and returns a view of it.
    pub fn value(&mut self) -> Option<Cbor<'a>> {
        let start = self.0.position();
        self.0.skip().ok()?;
        let end = self.0.position();
        self.0.input().get(start..end).map(Cbor)
    }

    /// Consumes the next value. If `key` is one of `keys`, stores the value at the same index in `values`.
    /// A null value is stored as `None`. Returns `None` only if there is no value to read.
    pub fn pick<const N: usize>(
        &mut self,
        key: &str,
        keys: &[&str; N],
        values: &mut [Option<Cbor<'a>>; N],
    ) -> Option<()> {
        let value = self.value()?;
        if let Some(index) = keys.iter().position(|wanted| *wanted == key) {
            values[index] = if value.is_null() { None } else { Some(value) };
        }
        Some(())
    }
}
