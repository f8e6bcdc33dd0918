//! Whether the keys that signed an archive's commits are proven to be their accounts'.

use std::collections::{BTreeMap, HashMap};
use std::fmt;

use super::format::AccountEntry;
use super::{BackupError, bad};
use crate::atproto::commit::SignedCommit;
use crate::atproto::plc::{AuditLog, LogError};
use crate::atproto::{Cid, Did};

#[derive(Clone, Debug)]
pub enum Identity {
    Proven,
    /// Only a did:plc has a log.
    OtherMethod,
    NoLog,
    /// The PLC directory itself holds some unsound logs, so this is no sign of a forgery.
    UnsoundLog(LogError),
}

impl Identity {
    pub fn is_proven(&self) -> bool {
        matches!(self, Self::Proven)
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Proven => f.write_str("proven by its PLC log"),
            Self::OtherMethod => f.write_str("taken on trust, since a did:web has no log"),
            Self::NoLog => f.write_str("taken on trust, since the archive has no PLC log for one of its commits"),
            Self::UnsoundLog(error) => write!(f, "taken on trust, since its PLC log fails: {error}"),
        }
    }
}

#[derive(Default)]
pub struct Identities {
    /// An account is proven only if all of its commits are.
    pub by_account: BTreeMap<Did, Identity>,
    logs: HashMap<(Did, Cid), Result<AuditLog, LogError>>,
}

impl Identities {
    pub fn sound_log(&self, did: &Did, cid: Cid) -> Option<&AuditLog> {
        self.logs.get(&(did.clone(), cid))?.as_ref().ok()
    }

    /// Fails if the commit is a forgery. `read` gives the bytes of a block.
    pub fn judge(
        &mut self,
        account: &AccountEntry,
        commit: &SignedCommit,
        read: impl FnOnce(Cid) -> Result<Vec<u8>, BackupError>,
    ) -> Result<(), BackupError> {
        let did = &account.did;
        let identity = match account.log {
            _ if !did.as_str().starts_with("did:plc:") => Identity::OtherMethod,
            None => Identity::NoLog,
            Some(cid) => {
                let key = (did.clone(), cid);
                if !self.logs.contains_key(&key) {
                    self.logs.insert(key.clone(), AuditLog::check(did, &read(cid)?));
                }
                match &self.logs[&key] {
                    Ok(log) if commit.is_authorised_by(log) => Identity::Proven,
                    Ok(_) => {
                        return Err(bad(format!(
                            "it is a forgery: {did} never authorised the key that signed its commit"
                        )));
                    }
                    Err(error) => Identity::UnsoundLog(error.clone()),
                }
            }
        };
        if self.by_account.get(did).is_none_or(Identity::is_proven) {
            self.by_account.insert(did.clone(), identity);
        }
        Ok(())
    }
}
