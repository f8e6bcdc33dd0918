//! The AT Protocol, as far as a verifying consumer needs it. Knows nothing of wisp.

pub mod car;
pub mod cbor;
mod cid;
pub mod commit;
pub mod document;
pub mod frame;
pub mod handle;
pub mod http;
pub mod identity;
mod ids;
pub mod jetstream;
pub mod key;
pub mod label;
pub mod mst;
pub mod plc;
pub mod repo;
pub mod socket;
mod status;
pub mod xrpc;

#[cfg(test)]
pub mod fixtures;
#[cfg(test)]
mod vectors;

pub use cid::Cid;
pub use ids::{Did, Handle, InvalidId, Rev, Rkey};
pub use status::Inactive;
