//! Answers a request from the served tree.
//!
//! A build can replace a site's directory at any moment. So each request opens that directory once, and reads its
//! files through that handle. It then sees a single version, and nothing outside it.
//!
//! Reading a file can block, so it belongs on a blocking thread. But the handover costs more than answering from the
//! kernel's caches. A URL that was answered quickly a moment ago therefore counts as *warm*, and is answered on the
//! runtime's own thread.

use std::fs::{File, Metadata};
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
use crate::data::store::StoreError;
use crate::data::tree::Tree;
use crate::disk::unblock;
use crate::wisp::SiteName;
use crate::wisp::inventory::DecodedFile;

/// A file up to this size is read at once. A larger one is streamed in chunks of this size.
const CHUNK_SIZE: u64 = 64 << 10;
/// An answer that takes less than this makes its URL warm. A slower one ends that.
const QUICK: Duration = Duration::from_millis(1);
const WARM_FOR: Duration = Duration::from_secs(2);
const MAX_WARM_URLS: u64 = 4096;

/// The sites in the served tree.
pub struct ServedDirectories {
    tree: Tree,
    data: Arc<CurrentData>,
    /// Keyed by the site and its directory's mtime, which changes whenever the files or the rules do.
    rules: RulesCache<(SiteName, i64)>,
    /// The warm URLs, each as a hash of its site and itself.
    warm: Cache<u64, ()>,
    hasher: RandomState,
}

/// The version of a site that was in the tree when a request opened it.
struct OpenedSite {
    root: Dir,
    /// The mtime of `root`, which tells this version from the site's others.
    mtime: i64,
}

impl ServedDirectories {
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

    /// Returns `None` if the site is not in the served tree.
    pub async fn answer(self: &Arc<Self>, site: SiteName, request: Parts) -> Result<Option<Response>, ServeError> {
        let url_hash = self.hasher.hash_one((&site, &request.uri));
        let started = Instant::now();

        // Loading rules waits for the database, so only a site whose rules are cached is answered on this thread.
        if self.warm.contains_key(&url_hash)
            && let Some(OpenedSite { root, mtime }) = self.open(&site)?
            && let Some(rules) = self.rules.get(&(site.clone(), mtime))
        {
            let response = self.respond(&site, &root, &rules, &request);
            if started.elapsed() >= QUICK {
                self.warm.invalidate(&url_hash);
            }
            return Ok(Some(response?));
        }

        let sites = self.clone();
        let runtime = Handle::current();
        unblock(move || {
            let started = Instant::now();
            let response = sites.answer_blocking(&site, &request, &runtime)?;
            if started.elapsed() < QUICK {
                sites.warm.insert(url_hash, ());
            }
            Ok(response)
        })
        .await
    }

    fn answer_blocking(
        &self,
        site: &SiteName,
        request: &Parts,
        runtime: &Handle,
    ) -> Result<Option<Response>, ServeError> {
        let Some(OpenedSite { root, mtime }) = self.open(site)? else {
            return Ok(None);
        };

        // Requests that miss the cache together share one load.
        let key = (site.clone(), mtime);
        let rules = self
            .rules
            .try_get_with(key, || runtime.block_on(self.load_rules(site, &root)))?;

        let response = self.respond(site, &root, &rules, request)?;
        Ok(Some(response))
    }

    async fn load_rules(&self, site: &SiteName, root: &Dir) -> Result<Arc<Rules>, StoreError> {
        let data = self.data.get().await?;
        let rules = Rules::load(&data, site, root).await?;
        Ok(Arc::new(rules))
    }

    /// Returns `None` if the site is not in the served tree.
    fn open(&self, site: &SiteName) -> io::Result<Option<OpenedSite>> {
        let root = match Dir::open_ambient_dir(self.tree.site(site), cap_std::ambient_authority()) {
            Ok(root) => root,
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) => return Err(error),
        };
        let mtime = root.dir_metadata()?.mtime();
        Ok(Some(OpenedSite { root, mtime }))
    }

    fn respond(&self, site: &SiteName, root: &Dir, rules: &Rules, request: &Parts) -> io::Result<Response> {
        let (mut response, wanted) = reply(root, rules, request, |path, takes_gzip| {
            self.open_file(site, root, rules, path, takes_gzip)
        })?;

        if let Some(Wanted { mut file, range }) = wanted {
            if range.start > 0 {
                file.seek(SeekFrom::Start(range.start))?;
            }
            *response.body_mut() = body(file, range.end - range.start)?;
        }
        Ok(response)
    }

    /// Opens the file at `path`, or its gzip copy if there is one and the visitor takes it.
    ///
    /// The inventory in `rules` may belong to the version after the one in `root`. So what it says about a file is
    /// used only if the size and the mtime on the disk agree with it.
    fn open_file(
        &self,
        site: &SiteName,
        root: &Dir,
        rules: &Rules,
        path: &str,
        takes_gzip: bool,
    ) -> io::Result<(Offer, File)> {
        let file = root.open(path)?.into_std();
        let on_disk = file.metadata()?;
        let known = match rules.inventory.files.get(path) {
            Some(known) if known.size == on_disk.len() && known.modified == on_disk.mtime() => known,
            _ => return Ok((offer_from_metadata(&on_disk), file)),
        };

        if takes_gzip && known.has_gzip_copy() {
            let copy_path = self.tree.gzip(site).join(path);
            if let Some(copy) = open_gzip_copy(&copy_path, known) {
                return Ok((Offer::gzip_copy(known), copy));
            }
        }
        Ok((Offer::plain(known), file))
    }
}

/// Offers a file whose hash is not known. Its ETag is made from its inode, mtime and size instead.
fn offer_from_metadata(on_disk: &Metadata) -> Offer {
    let size = on_disk.len();
    let tag = format!("\"{:x}-{:x}-{size:x}\"", on_disk.ino(), on_disk.mtime());
    Offer {
        tag,
        size,
        gzip_size: None,
    }
}

/// Opens a gzip copy, unless it belongs to another version of the file.
///
/// Copies are outside the site's directory, so one may have been replaced since the request opened that. A copy
/// has the mtime of its file, which is how that shows.
fn open_gzip_copy(path: &Path, known: &DecodedFile) -> Option<File> {
    let copy = File::open(path).ok()?;
    let on_disk = copy.metadata().ok()?;
    let is_current = known.gzip_size == Some(on_disk.len()) && known.modified == on_disk.mtime();
    if is_current { Some(copy) } else { None }
}

/// A body of the next `length` bytes of `reader`.
///
/// If they fit in one chunk they are read at once, which blocks. Otherwise each chunk is read on a blocking thread
/// when the visitor is ready for it, so no thread ever waits for a slow visitor.
pub fn body(mut reader: impl Read + Send + 'static, length: u64) -> io::Result<Body> {
    if length <= CHUNK_SIZE {
        let bytes = read_bytes(&mut reader, length)?;
        return Ok(Body::from(bytes));
    }

    let unsent = UnsentBytes { reader, length };
    let chunks = futures_util::stream::try_unfold(unsent, |unsent| unblock(move || unsent.next_chunk()));
    Ok(Body::from_stream(chunks))
}

/// The part of a streamed body that has not been read yet.
struct UnsentBytes<R> {
    reader: R,
    length: u64,
}

impl<R: Read> UnsentBytes<R> {
    /// Returns the next chunk and what is left after it, or `None` at the end.
    fn next_chunk(mut self) -> io::Result<Option<(Vec<u8>, Self)>> {
        if self.length == 0 {
            return Ok(None);
        }
        let chunk_length = self.length.min(CHUNK_SIZE);
        let chunk = read_bytes(&mut self.reader, chunk_length)?;
        self.length -= chunk_length;
        Ok(Some((chunk, self)))
    }
}

fn read_bytes(reader: &mut impl Read, length: u64) -> io::Result<Vec<u8>> {
    let mut bytes = vec![0; length as usize];
    reader.read_exact(&mut bytes)?;
    Ok(bytes)
}
