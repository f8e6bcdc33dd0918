//! Whether the keys that signed an archive's commits are proven to be their accounts'.
//!
//! A commit is checked against the DID document beside it, but a forger can supply both. The audit log of a did:plc
//! closes that gap, since the DID itself is a hash of the log's first operation.

use std::collections::{BTreeMap, HashMap};
use std::fmt;

use crate::atproto::commit::SignedCommit;
use crate::atproto::plc::{AuditLog, LogError};
use crate::atproto::{Cid, Did};
use crate::backup::format::AccountEntry;
use crate::backup::{BackupError, bad};

/// What an archive shows about the key that signed an account's commit.
#[derive(Clone, Debug)]
pub enum KeyEvidence {
    Proven,
    /// Only a did:plc has a log.
    OtherMethod,
    NoLog,
    /// The PLC directory itself holds some unsound logs, so this is no sign of a forgery.
    UnsoundLog(LogError),
}

impl KeyEvidence {
    pub fn is_proven(&self) -> bool {
        matches!(self, Self::Proven)
    }
}

impl fmt::Display for KeyEvidence {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Proven => f.write_str("proven by its PLC log"),
            Self::OtherMethod => f.write_str("taken on trust, since a did:web has no log"),
            Self::NoLog => f.write_str("taken on trust, since the archive has no PLC log for one of its commits"),
            Self::UnsoundLog(error) => write!(f, "taken on trust, since its PLC log fails: {error}"),
        }
    }
}

/// The evidence for each of an archive's accounts.
#[derive(Default)]
pub struct Identities {
    /// An account is proven only if all of its commits are.
    pub by_account: BTreeMap<Did, KeyEvidence>,
    /// Each log that has been checked. Many versions share one, and checking it is slow.
    logs: HashMap<(Did, Cid), Result<AuditLog, LogError>>,
}

impl Identities {
    pub fn sound_log(&self, did: &Did, cid: Cid) -> Option<&AuditLog> {
        let checked = self.logs.get(&(did.clone(), cid))?;
        checked.as_ref().ok()
    }

    /// Records the evidence for one commit, and fails if it is a forgery. `read` gives the bytes of a block.
    pub fn judge(
        &mut self,
        account: &AccountEntry,
        commit: &SignedCommit,
        read: impl FnOnce(Cid) -> Result<Vec<u8>, BackupError>,
    ) -> Result<(), BackupError> {
        let evidence = self.evidence_for(account, commit, read)?;
        let is_proven_so_far = self.by_account.get(&account.did).is_none_or(KeyEvidence::is_proven);
        if is_proven_so_far {
            self.by_account.insert(account.did.clone(), evidence);
        }
        Ok(())
    }

    fn evidence_for(
        &mut self,
        account: &AccountEntry,
        commit: &SignedCommit,
        read: impl FnOnce(Cid) -> Result<Vec<u8>, BackupError>,
    ) -> Result<KeyEvidence, BackupError> {
        let did = &account.did;
        if !did.as_str().starts_with("did:plc:") {
            return Ok(KeyEvidence::OtherMethod);
        }
        let Some(cid) = account.log else {
            return Ok(KeyEvidence::NoLog);
        };

        let key = (did.clone(), cid);
        if !self.logs.contains_key(&key) {
            let json = read(cid)?;
            self.logs.insert(key.clone(), AuditLog::check(did, &json));
        }
        match &self.logs[&key] {
            Ok(log) if commit.is_authorised_by(log) => Ok(KeyEvidence::Proven),
            Ok(_) => Err(bad(format!(
                "it is a forgery: {did} never authorised the key that signed its commit"
            ))),
            Err(error) => Ok(KeyEvidence::UnsoundLog(error.clone())),
        }
    }
}
