//! Signing keys, as DID documents write them.

use atrium_crypto::Algorithm;
use atrium_crypto::verify::Verifier;
use ipld_core::cid::multibase;

/// An uncompressed point in base58 takes about 90 characters.
const MAX_ENCODED_LENGTH: usize = 200;

/// An account's public signing key, on the secp256k1 or P-256 curve.
#[derive(Clone, Debug)]
pub struct PublicKey {
    algorithm: Algorithm,
    point: Vec<u8>,
}

impl PublicKey {
    /// `suite` is a verification method's `type`. The key is decoded here because atrium-crypto's own parser
    /// panics on a short key.
    pub fn parse(suite: &str, encoded: &str) -> Option<Self> {
        if encoded.len() > MAX_ENCODED_LENGTH {
            return None;
        }
        let bytes = multibase::Base::Base58Btc.decode(encoded.strip_prefix('z')?).ok()?;
        let (algorithm, point) = match (suite, bytes.as_slice()) {
            ("Multikey", [0xe7, 0x01, point @ ..]) | ("EcdsaSecp256k1VerificationKey2019", point) => {
                (Algorithm::Secp256k1, point)
            }
            ("Multikey", [0x80, 0x24, point @ ..]) | ("EcdsaSecp256r1VerificationKey2019", point) => {
                (Algorithm::P256, point)
            }
            _ => return None,
        };
        matches!(point.len(), 33 | 65).then(|| Self {
            algorithm,
            point: point.to_vec(),
        })
    }

    /// A point may be compressed or not. Either way its x comes after the first byte, and its y's parity is known.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let parity = |point: &[u8]| if point.len() == 33 { point.first() } else { point.last() }.map(|byte| byte & 1);
        self.algorithm == other.algorithm
            && self.point.get(1..33) == other.point.get(1..33)
            && parity(&self.point) == parity(&other.point)
    }

    /// Verifies an ECDSA signature. Only the compact, low-S form is accepted.
    pub fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        Verifier::default()
            .verify(self.algorithm, &self.point, message, signature)
            .is_ok()
    }
}
