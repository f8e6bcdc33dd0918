//! Answers a request for one site. Everything is read through one handle on its directory, so a
//! request sees a single version and nothing outside it.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use axum::response::{IntoResponse, Response};
use cap_std::fs::{Dir, MetadataExt};
use http::header::{ACCESS_CONTROL_ALLOW_ORIGIN, CACHE_CONTROL, LOCATION, VARY};
use http::request::Parts;
use http::{HeaderValue, StatusCode};
use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use tokio::runtime::Handle;

use super::current_data::CurrentData;
use super::resolve::{Resolved, Resolver};
use super::rules::Rules;
use super::{ServeError, file, pages};
use crate::data::tree::Tree;
use crate::disk::unblock;
use crate::wisp::SiteName;

const CACHE_BYTES: u64 = 48 << 20;
const CACHE_IDLE_TIME: Duration = Duration::from_secs(5 * 60);

/// Serves requests from the sites' directories, and caches each site's rules.
pub struct Sites {
    tree: Tree,
    data: Arc<CurrentData>,
    /// Keyed by the site and its directory's mtime, which changes whenever the files or the rules do.
    rules: Cache<(SiteName, i64), Arc<Rules>>,
}

impl Sites {
    pub fn new(root: &Path, data: Arc<CurrentData>) -> Self {
        // Cap each entry's weight. Otherwise a site too large for the cache would be reloaded for every request.
        let weigh = |_: &_, rules: &Arc<Rules>| rules.weight().min(CACHE_BYTES as usize / 2) as u32;
        let cache = Cache::builder().max_capacity(CACHE_BYTES).weigher(weigh).time_to_idle(CACHE_IDLE_TIME);
        Self { tree: Tree::new(root), data, rules: cache.eviction_policy(EvictionPolicy::lru()).build() }
    }

    pub fn is_served(&self, site: &SiteName) -> bool {
        self.tree.mtime(site).is_some()
    }

    /// `None` if the site is not in the served tree.
    pub async fn answer(self: &Arc<Self>, site: SiteName, request: Parts) -> Result<Option<Response>, ServeError> {
        let (sites, runtime) = (self.clone(), Handle::current());
        unblock(move || sites.answer_blocking(site, &request, &runtime)).await
    }

    fn answer_blocking(
        &self,
        site: SiteName,
        request: &Parts,
        runtime: &Handle,
    ) -> Result<Option<Response>, ServeError> {
        let root = match Dir::open_ambient_dir(self.tree.site(&site), cap_std::ambient_authority()) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            root => root?,
        };
        let key = (site, root.dir_metadata()?.mtime());
        let load = async { Rules::load(&*self.data.get().await?, &key.0, &root).await.map(Arc::new) };
        let rules = self.rules.try_get_with_by_ref(&key, || runtime.block_on(load))?;

        let mut vary = BTreeSet::new();
        let resolver = Resolver { root: &root, settings: &rules.settings, redirects: &rules.redirects };
        let mut response = match resolver.resolve(request, &mut vary) {
            Resolved::File(status, path) => file::respond(
                root.open(&path)?.into_std(),
                &self.tree.gzip(&key.0).join(&path),
                &path,
                status,
                &rules,
                &request.headers,
            )?,
            Resolved::Listing(status, path) => pages::listing(status, &path, list(&root, &path)?),
            Resolved::Redirect(status, location) => (status, [(LOCATION, location)]).into_response(),
            Resolved::Status(status) => pages::status(status),
        };
        let is_revalidation = response.status() == StatusCode::NOT_MODIFIED;
        let headers = response.headers_mut();
        // A 304 gets no default headers, since they would overwrite the site's custom ones in the client's cached copy.
        if !is_revalidation {
            headers.entry(CACHE_CONTROL).or_insert(HeaderValue::from_static(super::CACHE_CONTROL));
            headers.entry(ACCESS_CONTROL_ALLOW_ORIGIN).or_insert(HeaderValue::from_static("*"));
        }
        for name in vary {
            headers.append(VARY, HeaderValue::from_static(name));
        }
        Ok(Some(response))
    }
}

/// Returns the names in a directory, each with its size unless it is a directory. Directories sort first.
fn list(root: &Dir, directory: &str) -> io::Result<Vec<(String, Option<u64>)>> {
    let describe = |entry: io::Result<cap_std::fs::DirEntry>| {
        let entry = entry?;
        let metadata = entry.metadata()?;
        Ok((entry.file_name().to_string_lossy().into_owned(), (!metadata.is_dir()).then(|| metadata.len())))
    };
    let mut entries = root.read_dir(format!("./{directory}"))?.map(describe).collect::<io::Result<Vec<_>>>()?;
    entries.sort_by(|(a, a_size), (b, b_size)| (a_size.is_some(), a).cmp(&(b_size.is_some(), b)));
    Ok(entries)
}
