//! Finds files that are on the disk already, so that a new file can share their blocks.
//!
//! A raw blob is its own file's twin, and a preview site repeats most of its parent's files. The blocks are
//! shared by a reflink, which copies them on a write. So damage to one file cannot spread to another, as it
//! would through a hard link.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::workspace::Workspace;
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

/// The files of the served site that has most blobs in common with the one being built. It is empty if there is no
/// such site, or if the file system has no reflinks.
#[derive(Default)]
pub struct Twins {
    root: PathBuf,
    gzip_root: PathBuf,
    by_blob: BTreeMap<Cid, ServedTwin>,
}

struct ServedTwin {
    path: SitePath,
    file: DecodedFile,
}

impl Twins {
    pub async fn find(workspace: &Workspace, site_id: SiteId, layout: &Layout) -> Result<Self, StoreError> {
        let data = &workspace.data;
        if !data.can_share_blocks() {
            return Ok(Self::default());
        }
        let similar = workspace.builds.most_similar_site(site_id, &layout.blobs()).await?;
        let Some((site, inventory)) = similar else {
            return Ok(Self::default());
        };

        let mut by_blob = BTreeMap::new();
        for (path, file) in inventory.files {
            by_blob.insert(file.content.blob, ServedTwin { path, file });
        }
        Ok(Self {
            root: data.tree.site(&site),
            gzip_root: data.tree.gzip(&site),
            by_blob,
        })
    }

    /// A twin of the decoded file, if there is one that is worth sharing.
    pub fn of(&self, data: &DataDir, content: Content) -> Option<Twin> {
        let is_encoded = content.gzip || content.base64;
        let twin = if is_encoded {
            self.in_similar_site(content)
        } else {
            in_blob_store(data, content.blob)
        };
        twin.filter(|twin| twin.size >= MIN_SIZE)
    }

    /// Where the similar site would have its gzip copy of this content.
    pub fn gzip_of(&self, content: Content) -> Option<PathBuf> {
        let served = self.served(content)?;
        Some(self.gzip_root.join(&served.path))
    }

    fn in_similar_site(&self, content: Content) -> Option<Twin> {
        let served = self.served(content)?;
        Some(Twin {
            path: self.root.join(&served.path),
            size: served.file.size,
            sha256: served.file.sha256,
        })
    }

    /// The same blob gives another file if its record names another encoding.
    fn served(&self, content: Content) -> Option<&ServedTwin> {
        let served = self.by_blob.get(&content.blob);
        served.filter(|served| served.file.content == content)
    }
}

fn in_blob_store(data: &DataDir, blob: Cid) -> Option<Twin> {
    if !data.can_share_blocks() {
        return None;
    }
    let size = data.blobs.size(blob)?;
    Some(Twin {
        path: data.blobs.path(blob),
        size,
        sha256: *blob.digest(),
    })
}
