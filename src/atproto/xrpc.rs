//! The XRPC queries that we make, and what their errors mean.
//!
//! XRPC is the protocol's convention for calls over HTTP: a query is a GET of `/xrpc/METHOD`, with its parameters in
//! the query string. [`Service`] has a method for each query. Nothing that they return has been verified. A `cap` is
//! the most bytes that the reply may have.

use atrium_api::com::atproto::identity::resolve_handle;
use atrium_api::com::atproto::sync::{
    get_blob, get_blocks, get_latest_commit, get_record, get_repo, get_repo_status, list_repos_by_collection,
};
use bytes::Bytes;
use serde::Deserialize;
use serde::de::DeserializeOwned;
use url::Url;

use super::http::{Body, Client, Fault, HttpError, Trust};
use super::label::UncheckedLabel;
use super::{Cid, Did, Handle, Inactive, Rev};

/// The cap on a reply that has only a few short fields.
const MAX_SMALL_REPLY: u64 = 16 << 10;
/// The cap on one page of `listReposByCollection`.
const MAX_PAGE_SIZE: u64 = 4 << 20;
/// Enough for a record of the largest size, plus the MST nodes that lead to it.
const MAX_PROOF_SIZE: u64 = 4 << 20;
const MAX_LABEL_PAGES: usize = 100;
const MAX_LABEL_PAGE_SIZE: u64 = 512 << 10;
const REPOS_PER_PAGE: &str = "2000";
const LABELS_PER_PAGE: &str = "250";

/// The answer to `getRepoStatus`.
pub struct RepoStatus {
    /// `None` if the account is active.
    pub inactive: Option<Inactive>,
    /// The revision of the latest commit. It is not signed, and the arroba PDS leaves it out.
    pub rev: Option<Rev>,
}

/// Whether a failed `getBlob` says that the host lacks the blob. Few servers use the lexicon's error name.
pub fn is_blob_missing(error: &HttpError) -> bool {
    let Some(rejection) = error.rejection() else {
        return false;
    };
    // The first message is the reference PDS's, the second arroba's.
    let has_message = rejection.message == "Blob not found" || rejection.message.starts_with("No blob found");
    let is_plain_404 = rejection.status == 404 && Inactive::from_error(error).is_none();
    rejection.name == "BlobNotFound" || has_message || is_plain_404
}

/// Whether a failed `getBlocks` may mean that the host lacks one of the blocks.
pub fn may_lack_block(error: &HttpError) -> bool {
    let Some(rejection) = error.rejection() else {
        return false;
    };
    // The reference PDS and Tranquil send this message. The rsky PDS answers 500, as it does for any error.
    let has_message = rejection.message.starts_with("Could not find ");
    rejection.name == "BlockNotFound" || has_message || rejection.status == 500
}

/// The URL of a method on the server at `base`, which may have a path of its own.
pub fn endpoint(base: &Url, method: &str) -> Url {
    let base_path = base.path().trim_end_matches('/');
    let mut url = base.clone();
    url.set_path(&format!("{base_path}/xrpc/{method}"));
    url
}

/// One page of `listReposByCollection`.
pub struct RepoPage {
    pub dids: Vec<Did>,
    /// Where the next page starts, if the server offers one.
    pub cursor: Option<String>,
}

/// atrium's type is not used, because an empty `rev` would make it reject the whole response.
#[derive(Deserialize)]
struct RepoStatusReply {
    active: bool,
    status: Option<String>,
    rev: Option<String>,
}

#[derive(Deserialize)]
struct LatestCommitReply {
    cid: String,
}

/// atrium's type is not used, because one malformed DID would make it reject the whole page.
#[derive(Deserialize)]
struct ListReposReply {
    repos: Vec<ListedRepo>,
    cursor: Option<String>,
}

#[derive(Deserialize)]
struct ListedRepo {
    did: String,
}

#[derive(Deserialize)]
struct QueryLabelsReply {
    labels: Vec<serde_json::Value>,
    cursor: Option<String>,
}

/// A PDS, relay or other XRPC host.
#[derive(Clone, Copy)]
pub struct Service<'a> {
    pub client: &'a Client,
    pub base: &'a Url,
    pub trust: Trust,
}

impl<'a> Service<'a> {
    /// A server that a DID document names, and that is therefore untrusted.
    pub fn pds(client: &'a Client, base: &'a Url) -> Self {
        Self {
            client,
            base,
            trust: Trust::Network,
        }
    }

    /// A server that the operator has chosen.
    pub fn configured(client: &'a Client, base: &'a Url) -> Self {
        Self {
            client,
            base,
            trust: Trust::Operator,
        }
    }

    /// Returns a CAR with the signed commit and the MST path to the key. For a key that does not exist, some
    /// servers prove its absence and others return an error.
    pub async fn get_record(self, did: &Did, collection: &str, rkey: &str) -> Result<Bytes, HttpError> {
        let query = [("did", did.as_str()), ("collection", collection), ("rkey", rkey)];
        self.query(get_record::NSID, &query, MAX_PROOF_SIZE).await
    }

    /// Returns a CAR with blocks of the account's repository.
    pub async fn get_blocks(self, did: &Did, cids: &[Cid], cap: u64) -> Result<Bytes, HttpError> {
        let cids: Vec<String> = cids.iter().map(Cid::to_string).collect();
        let mut query = vec![("did", did.as_str())];
        query.extend(cids.iter().map(|cid| ("cids", cid.as_str())));
        self.query(get_blocks::NSID, &query, cap).await
    }

    /// Downloads the account's whole repository, as a CAR.
    pub async fn get_repo(self, did: &Did, cap: u64) -> Result<Body, HttpError> {
        let url = self.url(get_repo::NSID, &[("did", did.as_str())]);
        self.client.download(url, self.trust, cap).await
    }

    pub async fn get_blob(self, did: &Did, cid: Cid, cap: u64) -> Result<Body, HttpError> {
        let url = self.url(get_blob::NSID, &[("did", did.as_str()), ("cid", &cid.to_string())]);
        self.client.download(url, self.trust, cap).await
    }

    pub async fn get_repo_status(self, did: &Did) -> Result<RepoStatus, HttpError> {
        let query = [("did", did.as_str())];
        let reply: RepoStatusReply = self.json(get_repo_status::NSID, &query, MAX_SMALL_REPLY).await?;
        Ok(RepoStatus {
            inactive: Inactive::unless_active(reply.active, reply.status.as_deref()),
            rev: reply.rev.and_then(|rev| rev.parse().ok()),
        })
    }

    /// Returns the CID of the latest commit. The answer is unverified until that commit's block has been fetched.
    pub async fn get_latest_commit(self, did: &Did) -> Result<Cid, HttpError> {
        let query = [("did", did.as_str())];
        let reply: LatestCommitReply = self.json(get_latest_commit::NSID, &query, MAX_SMALL_REPLY).await?;
        reply.cid.parse().map_err(|_| self.unexpected("a malformed CID"))
    }

    /// Returns one page of the accounts that have records in `collection`. A malformed DID is left out.
    pub async fn list_repos(self, collection: &str, cursor: Option<&str>) -> Result<RepoPage, HttpError> {
        let mut query = vec![("collection", collection), ("limit", REPOS_PER_PAGE)];
        if let Some(cursor) = cursor {
            query.push(("cursor", cursor));
        }

        let page: ListReposReply = self.json(list_repos_by_collection::NSID, &query, MAX_PAGE_SIZE).await?;
        Ok(RepoPage {
            dids: page.repos.iter().filter_map(|repo| repo.did.parse().ok()).collect(),
            cursor: page.cursor.filter(|cursor| !cursor.is_empty()),
        })
    }

    /// Returns the labels whose subjects match one of `patterns`, from all pages.
    pub async fn query_labels(self, patterns: &[&str]) -> Result<Vec<UncheckedLabel>, HttpError> {
        let mut labels = Vec::new();
        let mut cursor = None;
        for _ in 0..MAX_LABEL_PAGES {
            let page = self.label_page(patterns, cursor.as_deref()).await?;
            labels.extend(page.labels.iter().filter_map(UncheckedLabel::from_json));

            // The skyware labeler gives a cursor even with its last, empty page.
            let is_last_page = page.labels.is_empty() || page.cursor.is_none() || page.cursor == cursor;
            if is_last_page {
                return Ok(labels);
            }
            cursor = page.cursor;
        }
        Err(self.unexpected("too many labels for one account"))
    }

    async fn label_page(self, patterns: &[&str], cursor: Option<&str>) -> Result<QueryLabelsReply, HttpError> {
        let mut query: Vec<_> = patterns.iter().map(|pattern| ("uriPatterns", *pattern)).collect();
        query.push(("limit", LABELS_PER_PAGE));
        if let Some(cursor) = cursor {
            query.push(("cursor", cursor));
        }
        self.json("com.atproto.label.queryLabels", &query, MAX_LABEL_PAGE_SIZE)
            .await
    }

    pub async fn resolve_handle(self, handle: &Handle) -> Result<Did, HttpError> {
        let query = [("handle", handle.as_str())];
        let reply: resolve_handle::OutputData = self.json(resolve_handle::NSID, &query, MAX_SMALL_REPLY).await?;
        let did = reply.did.as_str();
        did.parse().map_err(|_| self.unexpected("a malformed DID"))
    }

    fn url(self, method: &str, query: &[(&str, &str)]) -> Url {
        let mut url = endpoint(self.base, method);
        url.query_pairs_mut().extend_pairs(query);
        url
    }

    async fn query(self, method: &str, query: &[(&str, &str)], cap: u64) -> Result<Bytes, HttpError> {
        let url = self.url(method, query);
        self.client.get_bytes(url, self.trust, cap).await
    }

    /// Makes a query whose reply is JSON.
    pub(super) async fn json<T: DeserializeOwned>(
        self,
        method: &str,
        query: &[(&str, &str)],
        cap: u64,
    ) -> Result<T, HttpError> {
        let reply = self.query(method, query, cap).await?;
        self.parse_reply(&reply)
    }

    pub(super) fn parse_reply<T: DeserializeOwned>(self, reply: &[u8]) -> Result<T, HttpError> {
        serde_json::from_slice(reply).map_err(|_| self.unexpected("a reply that is not the expected JSON"))
    }

    /// `what` completes the sentence "HOST sent ...".
    pub(super) fn unexpected(self, what: &'static str) -> HttpError {
        Fault::Unexpected(what).at(self.base)
    }
}

/// The same server over HTTP(S), for a `ws://` or `wss://` URL.
pub fn http_url(url: &Url) -> Url {
    with_scheme(url, "http", "https")
}

/// The same server over WebSocket, for an `http://` or `https://` URL.
pub fn socket_url(url: &Url) -> Url {
    with_scheme(url, "ws", "wss")
}

/// Returns the URL as it is if its scheme cannot be changed.
fn with_scheme(url: &Url, plain: &str, secure: &str) -> Url {
    let is_secure = matches!(url.scheme(), "https" | "wss");
    let scheme = if is_secure { secure } else { plain };

    let mut changed = url.clone();
    match changed.set_scheme(scheme) {
        Ok(()) => changed,
        Err(()) => url.clone(),
    }
}
