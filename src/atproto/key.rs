//! Public signing keys, in the forms that DID documents and audit logs write them.
//!
//! A key is a point on one of two curves, written in base58. In the current `Multikey` form, two bytes before the point
//! name the curve. In the two older forms, the `type` of the document's entry names it.

use atrium_crypto::Algorithm;
use atrium_crypto::verify::Verifier;
use ipld_core::cid::multibase;

/// An uncompressed point in base58 takes about 90 characters.
const MAX_ENCODED_LENGTH: usize = 200;
/// One byte that gives the parity of y, and then x.
const COMPRESSED_LENGTH: usize = 33;
/// One marker byte, and then x and y.
const UNCOMPRESSED_LENGTH: usize = 65;

/// An account's public signing key, on the secp256k1 or P-256 curve.
#[derive(Clone, Debug)]
pub struct PublicKey {
    algorithm: Algorithm,
    /// Compressed or not, as it was written.
    point: Vec<u8>,
}

impl PublicKey {
    /// `suite` is a verification method's `type`. The key is decoded here because atrium-crypto's own parser
    /// panics on a short key.
    pub fn parse(suite: &str, encoded: &str) -> Option<Self> {
        if encoded.len() > MAX_ENCODED_LENGTH {
            return None;
        }
        // In multibase, a leading 'z' stands for base58.
        let base58 = encoded.strip_prefix('z')?;
        let bytes = multibase::Base::Base58Btc.decode(base58).ok()?;

        let (algorithm, point) = match (suite, bytes.as_slice()) {
            ("Multikey", [0xe7, 0x01, point @ ..]) => (Algorithm::Secp256k1, point),
            ("Multikey", [0x80, 0x24, point @ ..]) => (Algorithm::P256, point),
            ("EcdsaSecp256k1VerificationKey2019", point) => (Algorithm::Secp256k1, point),
            ("EcdsaSecp256r1VerificationKey2019", point) => (Algorithm::P256, point),
            _ => return None,
        };
        if !matches!(point.len(), COMPRESSED_LENGTH | UNCOMPRESSED_LENGTH) {
            return None;
        }
        Some(Self {
            algorithm,
            point: point.to_vec(),
        })
    }

    /// Whether the two are the same key, even if only one of them is written compressed. On a given curve, x and the
    /// parity of y are enough to identify a point.
    pub fn is_same_as(&self, other: &Self) -> bool {
        self.algorithm == other.algorithm
            && self.x_coordinate() == other.x_coordinate()
            && self.y_parity() == other.y_parity()
    }

    /// Verifies an ECDSA signature. Only the compact, low-S form is accepted.
    pub fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        Verifier::default()
            .verify(self.algorithm, &self.point, message, signature)
            .is_ok()
    }

    fn x_coordinate(&self) -> Option<&[u8]> {
        self.point.get(1..COMPRESSED_LENGTH)
    }

    fn y_parity(&self) -> Option<u8> {
        let byte = if self.point.len() == COMPRESSED_LENGTH {
            self.point.first()?
        } else {
            self.point.last()?
        };
        Some(byte & 1)
    }
}
