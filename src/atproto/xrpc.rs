//! The XRPC queries that we make, and what their errors mean.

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

const MAX_SMALL_REPLY: u64 = 16 << 10;
const MAX_PAGE_SIZE: u64 = 4 << 20;
/// Enough for a record of the largest size, plus the MST nodes that lead to it.
const MAX_PROOF_SIZE: u64 = 4 << 20;
const MAX_LABEL_PAGES: usize = 100;
const MAX_LABEL_PAGE_SIZE: u64 = 512 << 10;
const REPOS_PER_PAGE: &str = "2000";

/// The answer to `getRepoStatus`.
pub struct RepoStatus {
    /// `None` if the account is active.
    pub inactive: Option<Inactive>,
    /// The revision of the latest commit. It is not signed, and the arroba PDS leaves it out.
    pub rev: Option<Rev>,
}

/// Whether a failed `getBlob` says that the host lacks the blob. Few servers use the lexicon's error name.
pub fn is_blob_missing(error: &HttpError) -> bool {
    error.rejection().is_some_and(|said| {
        // The first message is the reference PDS's, the second arroba's.
        let has_message = said.message == "Blob not found" || said.message.starts_with("No blob found");
        let is_plain_404 = said.status == 404 && Inactive::from_error(error).is_none();
        said.name == "BlobNotFound" || has_message || is_plain_404
    })
}

/// Whether a failed `getBlocks` may mean that the host lacks one of the blocks.
pub fn may_lack_block(error: &HttpError) -> bool {
    // The reference PDS and Tranquil send this message. The rsky PDS answers 500, as it does for any error.
    error.rejection().is_some_and(|said| {
        said.name == "BlockNotFound" || said.message.starts_with("Could not find ") || said.status == 500
    })
}

pub fn endpoint(base: &Url, method: &str) -> Url {
    let mut url = base.clone();
    url.set_path(&format!("{}/xrpc/{method}", base.path().trim_end_matches('/')));
    url
}

/// One page of `listReposByCollection`.
pub struct RepoPage {
    pub dids: Vec<Did>,
    pub cursor: Option<String>,
}

/// A PDS, relay or other XRPC host.
#[derive(Clone, Copy)]
pub struct Service<'a> {
    pub client: &'a Client,
    pub base: &'a Url,
    pub trust: Trust,
}

impl<'a> Service<'a> {
    pub fn pds(client: &'a Client, base: &'a Url) -> Self {
        Self {
            client,
            base,
            trust: Trust::Network,
        }
    }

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

    pub async fn get_blocks(self, did: &Did, cids: &[Cid], cap: u64) -> Result<Bytes, HttpError> {
        let cids: Vec<String> = cids.iter().map(Cid::to_string).collect();
        let mut query = vec![("did", did.as_str())];
        query.extend(cids.iter().map(|cid| ("cids", cid.as_str())));
        self.query(get_blocks::NSID, &query, cap).await
    }

    pub async fn get_repo(self, did: &Did, cap: u64) -> Result<Body, HttpError> {
        self.client
            .download(self.url(get_repo::NSID, &[("did", did.as_str())]), self.trust, cap)
            .await
    }

    pub async fn get_blob(self, did: &Did, cid: Cid, cap: u64) -> Result<Body, HttpError> {
        let url = self.url(get_blob::NSID, &[("did", did.as_str()), ("cid", &cid.to_string())]);
        self.client.download(url, self.trust, cap).await
    }

    pub async fn get_repo_status(self, did: &Did) -> Result<RepoStatus, HttpError> {
        // atrium's type is not used, because an empty `rev` would make it reject the whole response.
        #[derive(Deserialize)]
        struct Reply {
            active: bool,
            status: Option<String>,
            rev: Option<String>,
        }
        let reply: Reply = self
            .json(get_repo_status::NSID, &[("did", did.as_str())], MAX_SMALL_REPLY)
            .await?;
        Ok(RepoStatus {
            inactive: Inactive::unless_active(reply.active, reply.status.as_deref()),
            rev: reply.rev.and_then(|rev| rev.parse().ok()),
        })
    }

    /// Returns the CID of the latest commit. The answer is unverified until that commit's block has been fetched.
    pub async fn get_latest_commit(self, did: &Did) -> Result<Cid, HttpError> {
        #[derive(Deserialize)]
        struct Reply {
            cid: String,
        }
        let reply: Reply = self
            .json(get_latest_commit::NSID, &[("did", did.as_str())], MAX_SMALL_REPLY)
            .await?;
        reply
            .cid
            .parse()
            .map_err(|_| Fault::Unexpected("a malformed CID").at(self.base))
    }

    pub async fn list_repos(self, collection: &str, cursor: Option<&str>) -> Result<RepoPage, HttpError> {
        // atrium's type is not used, because one malformed DID would make it reject the whole page.
        #[derive(Deserialize)]
        struct Page {
            repos: Vec<Repo>,
            cursor: Option<String>,
        }
        #[derive(Deserialize)]
        struct Repo {
            did: String,
        }
        let mut query = vec![("collection", collection), ("limit", REPOS_PER_PAGE)];
        query.extend(cursor.map(|cursor| ("cursor", cursor)));
        let page: Page = self.json(list_repos_by_collection::NSID, &query, MAX_PAGE_SIZE).await?;
        Ok(RepoPage {
            dids: page.repos.iter().filter_map(|repo| repo.did.parse().ok()).collect(),
            cursor: page.cursor.filter(|cursor| !cursor.is_empty()),
        })
    }

    /// Returns the labels whose subjects match one of `patterns`.
    pub async fn query_labels(self, patterns: &[&str]) -> Result<Vec<UncheckedLabel>, HttpError> {
        #[derive(Deserialize)]
        struct Page {
            labels: Vec<serde_json::Value>,
            cursor: Option<String>,
        }
        let (mut labels, mut cursor) = (Vec::new(), None::<String>);
        for _ in 0..MAX_LABEL_PAGES {
            let mut query = Vec::from_iter(
                patterns
                    .iter()
                    .map(|pattern| ("uriPatterns", *pattern))
                    .chain([("limit", "250")]),
            );
            query.extend(cursor.as_deref().map(|cursor| ("cursor", cursor)));
            let page: Page = self
                .json("com.atproto.label.queryLabels", &query, MAX_LABEL_PAGE_SIZE)
                .await?;
            labels.extend(page.labels.iter().filter_map(UncheckedLabel::from_json));
            // The skyware labeler gives a cursor even with its last, empty page.
            if page.labels.is_empty() || page.cursor.is_none() || page.cursor == cursor {
                return Ok(labels);
            }
            cursor = page.cursor;
        }
        Err(Fault::Unexpected("too many labels for one account").at(self.base))
    }

    pub async fn resolve_handle(self, handle: &Handle) -> Result<Did, HttpError> {
        let reply: resolve_handle::OutputData = self
            .json(resolve_handle::NSID, &[("handle", handle.as_str())], MAX_SMALL_REPLY)
            .await?;
        reply
            .did
            .as_str()
            .parse()
            .map_err(|_| Fault::Unexpected("a malformed DID").at(self.base))
    }

    fn url(self, method: &str, query: &[(&str, &str)]) -> Url {
        let mut url = endpoint(self.base, method);
        url.query_pairs_mut().extend_pairs(query);
        url
    }

    async fn query(self, method: &str, query: &[(&str, &str)], cap: u64) -> Result<Bytes, HttpError> {
        self.client.get_bytes(self.url(method, query), self.trust, cap).await
    }

    pub(super) async fn json<T: DeserializeOwned>(
        self,
        method: &str,
        query: &[(&str, &str)],
        cap: u64,
    ) -> Result<T, HttpError> {
        let reply = self.query(method, query, cap).await?;
        serde_json::from_slice(&reply)
            .map_err(|_| Fault::Unexpected("a reply that is not the expected JSON").at(self.base))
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

fn with_scheme(url: &Url, plain: &str, secure: &str) -> Url {
    let mut changed = url.clone();
    let scheme = if matches!(url.scheme(), "https" | "wss") {
        secure
    } else {
        plain
    };
    changed.set_scheme(scheme).map_or_else(|()| url.clone(), |()| changed)
}
