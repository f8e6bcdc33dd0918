//! What an archive may bring into this mirror.
//!
//! An archive proves only that some key signed its records, and anyone can make a key. So each commit is also held to
//! the best key that is known for its account. And nothing comes in that the operator has purged or excludes.

use super::{Importer, proof_of};
use crate::atproto::Did;
use crate::atproto::document::Document;
use crate::backup::format::VersionEntry;
use crate::backup::{BackupError, bad};
use crate::builder::Blueprint;
use crate::data::ledger::version::StoredProof;
use crate::data::store::StoreError;
use crate::wisp::SiteName;
use crate::wisp::expand::{Layout, expand};
use crate::wisp::proof::{self, Proof};

impl Importer {
    pub(super) async fn reason_to_leave_out(
        &self,
        site: &SiteName,
        proofs: &[Proof],
    ) -> Result<Option<String>, StoreError> {
        if self.imports.is_purged(&site.did, Some(&site.rkey)).await? {
            return Ok(Some("it has been purged; `unblock` lets it in again".into()));
        }

        let own_proof = proof_of(proofs, &site.did);
        let claimed_handle = own_proof.and_then(|proof| proof.commit.document().claimed_handle.as_ref());
        let exclusions = &self.config.exclusions;
        let pattern = self.imports.exclusion_of(site, claimed_handle, exclusions).await?;
        Ok(pattern.map(|pattern| format!("it matches --exclude {pattern}")))
    }

    /// Checks a site's last version. Returns an account for which the mirror knows another key than the one that signed
    /// the archive's commit. `kept` are the proofs of the mirror's newest version of the site.
    pub(super) async fn signed_by_another_key(
        &self,
        proofs: &[Proof],
        kept: &[StoredProof],
    ) -> Result<Option<Did>, StoreError> {
        for proof in proofs {
            let did = proof.did();
            let mut known = self.live_document(did).await?;
            // A log that proves the archive's key shows that it may have replaced the key of an earlier import.
            if known.is_none() && !self.is_proven(did) {
                known = document_in(kept, did);
            }
            if known.is_some_and(|known| !proof.commit.is_signed_by(&known)) {
                return Ok(Some(did.clone()));
            }
        }
        Ok(None)
    }

    /// Checks one of a site's earlier versions. Returns an account whose commit fails.
    ///
    /// No `sync` ever checks an earlier version, so it is held to what is known now: the log that comes with the `last`
    /// version, or else the account's live key.
    pub(super) async fn signed_by_unknown_key(
        &self,
        proofs: &[Proof],
        last: &VersionEntry,
    ) -> Result<Option<Did>, StoreError> {
        for proof in proofs {
            let did = proof.did();
            let account = last.accounts.iter().find(|account| account.did == *did);
            let log_cid = account.and_then(|account| account.log);
            let sound_log = log_cid.and_then(|cid| self.archive.identities.sound_log(did, cid));

            let is_accepted = match sound_log {
                Some(log) => proof.commit.is_authorised_by(log),
                None => {
                    let live = self.live_document(did).await?;
                    live.is_none_or(|live| proof.commit.is_signed_by(&live))
                }
            };
            if !is_accepted {
                return Ok(Some(did.clone()));
            }
        }
        Ok(None)
    }

    /// Whether the archive has an audit log that authorises every key that signed for the account.
    pub(super) fn is_proven(&self, did: &Did) -> bool {
        let identity = self.archive.identities.by_account.get(did);
        identity.is_some_and(|identity| identity.is_proven())
    }

    /// The DID document that this mirror has resolved for itself, if it has.
    async fn live_document(&self, did: &Did) -> Result<Option<Document>, StoreError> {
        let account = self.accounts.account(did).await?;
        Ok(account.and_then(|account| account.document()))
    }

    /// What may be stored of a version. The files of a purged account are left out of other accounts' sites too.
    pub(super) async fn without_purged_accounts(
        &self,
        site: &SiteName,
        proofs: Vec<Proof>,
        mut layout: Layout,
    ) -> Result<Blueprint, BackupError> {
        let mut kept = Vec::new();
        let mut is_any_purged = false;
        for proof in proofs {
            let did = proof.did();
            if self.imports.is_purged(did, None).await? {
                tracing::warn!("the files of {did} are left out, since that account has been purged");
                is_any_purged = true;
            } else {
                kept.push(proof);
            }
        }

        if is_any_purged {
            let records = proof::gather(site, &kept, self.config.limits).map_err(bad)?;
            layout = expand(&records).map_err(bad)?;
        }
        Ok(Blueprint { layout, proofs: kept })
    }
}

/// The DID document that a kept version's proof for this account was checked against.
fn document_in(kept: &[StoredProof], did: &Did) -> Option<Document> {
    let stored = kept.iter().find(|stored| stored.did == *did)?;
    let proof = stored.open().ok()?;
    Some(proof.commit.document().clone())
}
