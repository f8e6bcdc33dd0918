//! Finds files that are on the disk already, so that a new file can share their blocks.
//!
//! A raw blob is its own file's twin, and a preview site repeats most of its parent's files. The blocks are
//! shared by a reflink, which copies them on a write. So damage to one file cannot spread to another, as it
//! would through a hard link.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::atproto::Cid;
use crate::data::DataDir;
use crate::data::store::{SiteId, StoreError};
use crate::wisp::SitePath;
use crate::wisp::expand::Layout;
use crate::wisp::inventory::DecodedFile;
use crate::wisp::record::Content;

/// A reflink waits for its source to be written out, which is not worth it for a block or two.
const MIN_SIZE: u64 = 8 << 10;

/// A file that should have the wanted content. The caller must check that it does.
pub struct Twin {
    pub path: PathBuf,
    pub size: u64,
    pub sha256: [u8; 32],
}

/// The served site that has most blobs in common with the one being built.
#[derive(Default)]
pub struct Twins {
    root: PathBuf,
    gzip_root: PathBuf,
    files: BTreeMap<Cid, (SitePath, DecodedFile)>,
}

impl Twins {
    pub async fn find(data: &DataDir, site_id: SiteId, layout: &Layout) -> Result<Self, StoreError> {
        if !data.can_share_blocks() {
            return Ok(Self::default());
        }
        let Some((site, inventory)) = data.store.builds.most_similar_site(site_id, &layout.blobs()).await? else {
            return Ok(Self::default());
        };
        let files = inventory
            .files
            .into_iter()
            .map(|(path, file)| (file.content.blob, (path, file)))
            .collect();
        Ok(Self {
            root: data.tree.site(&site),
            gzip_root: data.tree.gzip(&site),
            files,
        })
    }

    pub fn of(&self, data: &DataDir, content: Content) -> Option<Twin> {
        let twin = if content.gzip || content.base64 {
            let (path, file) = self.same(content)?;
            Twin {
                path: self.root.join(path),
                size: file.size,
                sha256: file.sha256,
            }
        } else {
            let size = data.can_share_blocks().then(|| data.blobs.size(content.blob))??;
            Twin {
                path: data.blobs.path(content.blob),
                size,
                sha256: *content.blob.digest(),
            }
        };
        (twin.size >= MIN_SIZE).then_some(twin)
    }

    pub fn gzip_of(&self, content: Content) -> Option<PathBuf> {
        self.same(content).map(|(path, _)| self.gzip_root.join(path))
    }

    fn same(&self, content: Content) -> Option<&(SitePath, DecodedFile)> {
        self.files
            .get(&content.blob)
            .filter(|(_, file)| file.content == content)
    }
}
