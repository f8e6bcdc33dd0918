//! The AT Protocol, as far as a consumer that verifies what it reads needs it. This module knows nothing of wisp.
//!
//! Most of it serves one chain of proof. An account's DID leads to its document, which names a key. That key signs a
//! commit, the commit names the root of a tree, and the tree names each record by its hash. Each link is a type that
//! only its check can make, so code that holds a [`mst::Listing`] need not ask whether it was verified.
//!
//! | To | See |
//! |---|---|
//! | name things | [`Did`], [`Handle`], [`Rkey`], [`Rev`], [`Cid`] |
//! | learn who an account is | [`identity`], which uses [`handle`], [`document`] and [`key`]; [`plc`] for past keys |
//! | prove its records | [`car`] for blocks, [`commit`] for the signature, [`mst`] for the tree |
//! | read a record | [`cbor`] |
//! | learn whether it may be shown | [`Inactive`], [`label`] |
//! | follow events | [`socket`] to connect, then [`frame`] for the firehose or [`jetstream`] |
//! | ask a server | [`xrpc`], on top of the guarded client in [`http`] |
//! | write to an account | [`repo`] |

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

pub use cid::{Cid, UnsupportedCid};
pub use ids::{Did, Handle, InvalidId, Rev, Rkey};
pub use status::Inactive;
