//! Reads and writes an account's records as JSON, as a publishing tool does.
//!
//! Mirroring never uses this, because nothing here is proven. It is for republishing a site to an account.
//!
//! This file adds the queries that need no password to [`Service`]. [`Session`] signs in and writes, and
//! [`record_to_json`] turns a stored record into the form that a PDS accepts.

mod json;
mod session;

use std::collections::{BTreeMap, BTreeSet};

use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

pub use json::record_to_json;
pub use session::Session;

use super::http::HttpError;
use super::xrpc::Service;
use super::{Cid, Did};

const MAX_PAGE_SIZE: u64 = 32 << 20;
/// This and [`MAX_LISTED_BYTES`] stop a list whose server offers one more page for ever.
const MAX_PAGES: usize = 5000;
const MAX_LISTED_BYTES: usize = 256 << 20;

/// A record that a PDS has now.
#[derive(Deserialize)]
pub struct LiveRecord {
    /// `at://DID/collection/rkey`.
    uri: String,
    pub value: Value,
}

impl LiveRecord {
    fn rkey(&self) -> &str {
        self.uri.rsplit('/').next().unwrap_or_default()
    }
}

impl Service<'_> {
    /// `None` if there is no such record.
    pub async fn record(self, did: &Did, collection: &str, rkey: &str) -> Result<Option<LiveRecord>, HttpError> {
        let query = [("repo", did.as_str()), ("collection", collection), ("rkey", rkey)];
        match self.json("com.atproto.repo.getRecord", &query, MAX_PAGE_SIZE).await {
            Ok(record) => Ok(Some(record)),
            Err(error) if is_record_missing(&error) => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// A whole collection, by rkey.
    pub async fn records(self, did: &Did, collection: &str) -> Result<BTreeMap<String, Value>, HttpError> {
        let query = [("repo", did.as_str()), ("collection", collection), ("limit", "25")];
        let records: Vec<LiveRecord> = self
            .all_pages("com.atproto.repo.listRecords", &query, "records")
            .await?;

        let mut by_rkey = BTreeMap::new();
        for record in records {
            by_rkey.insert(record.rkey().to_owned(), record.value);
        }
        Ok(by_rkey)
    }

    /// The blobs that the account's records refer to.
    pub async fn blobs(self, did: &Did) -> Result<BTreeSet<Cid>, HttpError> {
        let query = [("did", did.as_str()), ("limit", "1000")];
        let cids: Vec<String> = self.all_pages("com.atproto.sync.listBlobs", &query, "cids").await?;
        Ok(cids.iter().filter_map(|cid| cid.parse().ok()).collect())
    }

    /// Follows a query's cursor to its end, and joins the lists that the pages have in `field`.
    async fn all_pages<T: DeserializeOwned>(
        self,
        method: &str,
        query: &[(&str, &str)],
        field: &str,
    ) -> Result<Vec<T>, HttpError> {
        let mut items = Vec::new();
        let mut listed_bytes = 0;
        let mut cursor: Option<String> = None;

        for _ in 0..MAX_PAGES {
            let mut page_query = query.to_vec();
            if let Some(cursor) = &cursor {
                page_query.push(("cursor", cursor));
            }
            let mut page: BTreeMap<String, Value> = self.json(method, &page_query, MAX_PAGE_SIZE).await?;

            let list = page.remove(field).unwrap_or_default();
            listed_bytes += list.to_string().len();
            let page_items: Vec<T> = serde_json::from_value(list).map_err(|_| self.unexpected("a malformed list"))?;

            let next_cursor = page.get("cursor").and_then(Value::as_str).unwrap_or_default();
            let is_last_page = page_items.is_empty() || next_cursor.is_empty();
            items.extend(page_items);
            if is_last_page {
                return Ok(items);
            }
            if listed_bytes > MAX_LISTED_BYTES {
                break;
            }
            cursor = Some(next_cursor.to_owned());
        }
        Err(self.unexpected("a list that does not end"))
    }
}

fn is_record_missing(error: &HttpError) -> bool {
    match error.rejection() {
        Some(rejection) => rejection.name == "RecordNotFound" || rejection.status == 404,
        None => false,
    }
}
