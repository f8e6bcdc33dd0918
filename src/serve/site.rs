//! Answers a request from the served tree. Everything is read through one handle on the site's directory, so a
//! request sees a single version and nothing outside it.

use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::body::Body;
use axum::response::Response;
use cap_std::fs::{Dir, MetadataExt as _};
use http::request::Parts;
use moka::sync::Cache;
use tokio::runtime::Handle;

use super::ServeError;
use super::current_data::CurrentData;
use super::reply::{Offer, Wanted, reply};
use super::rules::{Rules, RulesCache};
use crate::data::tree::Tree;
use crate::disk::unblock;
use crate::wisp::SiteName;
use crate::wisp::inventory::DecodedFile;

/// A file up to this size is read at once. A larger one is streamed in chunks of this size.
const CHUNK_SIZE: u64 = 64 << 10;
/// Handing a request to a blocking thread costs more than answering it from the kernel's caches. So a URL that
/// was answered this quickly a moment ago counts as warm, and is answered on the runtime's own thread.
const QUICK: Duration = Duration::from_millis(1);
const WARM_FOR: Duration = Duration::from_secs(2);
const MAX_WARM_URLS: u64 = 4096;

pub struct Sites {
    tree: Tree,
    data: Arc<CurrentData>,
    /// Keyed by the site and its directory's mtime, which changes whenever the files or the rules do.
    rules: RulesCache<(SiteName, i64)>,
    /// By the hash of a site and a URL.
    warm: Cache<u64, ()>,
    hasher: RandomState,
}

impl Sites {
    pub fn new(root: &Path, data: Arc<CurrentData>) -> Self {
        let warm = Cache::builder()
            .max_capacity(MAX_WARM_URLS)
            .time_to_live(WARM_FOR)
            .build();
        Self {
            tree: Tree::new(root),
            data,
            rules: Rules::cache(),
            warm,
            hasher: RandomState::new(),
        }
    }

    /// `None` if the site is not in the served tree.
    pub async fn answer(self: &Arc<Self>, site: SiteName, request: Parts) -> Result<Option<Response>, ServeError> {
        let url = self.hasher.hash_one((&site, &request.uri));
        let started = Instant::now();
        if self.warm.contains_key(&url)
            && let Some((root, mtime)) = self.open(&site)?
            && let Some(rules) = self.rules.get(&(site.clone(), mtime))
        {
            let response = self.respond(&site, &root, &rules, &request);
            if started.elapsed() >= QUICK {
                self.warm.invalidate(&url);
            }
            return Ok(Some(response?));
        }
        let (sites, runtime) = (self.clone(), Handle::current());
        unblock(move || {
            let started = Instant::now();
            let answered = sites.answer_blocking(&site, &request, &runtime)?;
            if started.elapsed() < QUICK {
                sites.warm.insert(url, ());
            }
            Ok(answered)
        })
        .await
    }

    fn answer_blocking(
        &self,
        site: &SiteName,
        request: &Parts,
        runtime: &Handle,
    ) -> Result<Option<Response>, ServeError> {
        let Some((root, mtime)) = self.open(site)? else {
            return Ok(None);
        };
        let load = async { Rules::load(&*self.data.get().await?, site, &root).await.map(Arc::new) };
        let rules = self
            .rules
            .try_get_with((site.clone(), mtime), || runtime.block_on(load))?;
        Ok(Some(self.respond(site, &root, &rules, request)?))
    }

    /// The site's directory and its mtime.
    fn open(&self, site: &SiteName) -> io::Result<Option<(Dir, i64)>> {
        let root = match Dir::open_ambient_dir(self.tree.site(site), cap_std::ambient_authority()) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            root => root?,
        };
        let mtime = root.dir_metadata()?.mtime();
        Ok(Some((root, mtime)))
    }

    fn respond(&self, site: &SiteName, root: &Dir, rules: &Rules, request: &Parts) -> io::Result<Response> {
        let (mut response, wanted) = reply(root, rules, request, |path, takes_gzip| {
            let file = root.open(path)?.into_std();
            let found = file.metadata()?;
            let known = rules
                .inventory
                .files
                .get(path)
                .filter(|known| (known.size, known.modified) == (found.len(), found.mtime()));
            let Some(known) = known else {
                let tag = format!("\"{:x}-{:x}-{:x}\"", found.ino(), found.mtime(), found.len());
                return Ok((
                    Offer {
                        tag,
                        size: found.len(),
                        gzip_size: None,
                    },
                    file,
                ));
            };
            let copy =
                (takes_gzip && known.has_gzip_copy()).then(|| open_copy(&self.tree.gzip(site).join(path), known));
            Ok(match copy.flatten() {
                Some(copy) => (Offer::of(known), copy),
                None => (
                    Offer {
                        gzip_size: None,
                        ..Offer::of(known)
                    },
                    file,
                ),
            })
        })?;
        if let Some(Wanted { mut file, range, .. }) = wanted {
            if range.start > 0 {
                file.seek(SeekFrom::Start(range.start))?;
            }
            *response.body_mut() = body(file, range.end - range.start)?;
        }
        Ok(response)
    }
}

/// The site may have changed since its directory was opened. A copy has its file's mtime, so that would show.
fn open_copy(path: &Path, known: &DecodedFile) -> Option<File> {
    let is_current = |found: std::fs::Metadata| (Some(found.len()), found.mtime()) == (known.gzip_size, known.modified);
    File::open(path)
        .ok()
        .filter(|copy| copy.metadata().is_ok_and(is_current))
}

/// The next `length` bytes of `reader`. This blocks if they are few. No thread ever waits for a slow visitor.
pub fn body(mut reader: impl Read + Send + 'static, length: u64) -> io::Result<Body> {
    fn chunk(reader: &mut impl Read, left: u64) -> io::Result<Vec<u8>> {
        let mut chunk = vec![0; left.min(CHUNK_SIZE) as usize];
        reader.read_exact(&mut chunk).map(|()| chunk)
    }
    if length <= CHUNK_SIZE {
        return chunk(&mut reader, length).map(Body::from);
    }
    Ok(Body::from_stream(futures_util::stream::try_unfold(
        (reader, length),
        |(mut reader, left)| {
            unblock(move || {
                let chunk = chunk(&mut reader, left)?;
                Ok::<_, io::Error>((left > 0).then(|| (chunk, (reader, left.saturating_sub(CHUNK_SIZE)))))
            })
        },
    )))
}
