//! Wisp records, as publishers write them.

use std::collections::BTreeMap;
use std::io::Read;

use ipld_core::ipld;
use ipld_core::ipld::Ipld;

use super::Author;

pub const FS: &str = "place.wisp.fs";
pub const SUBFS: &str = "place.wisp.subfs";
pub const SETTINGS: &str = "place.wisp.settings";

/// By path.
pub type Files = BTreeMap<String, Vec<u8>>;

pub fn files<P: Into<String>, C: Into<Vec<u8>>>(files: impl IntoIterator<Item = (P, C)>) -> Files {
    files
        .into_iter()
        .map(|(path, content)| (path.into(), content.into()))
        .collect()
}

pub fn now() -> String {
    humantime::format_rfc3339_millis(std::time::SystemTime::now()).to_string()
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut zipped = Vec::new();
    flate2::read::GzEncoder::new(bytes, flate2::Compression::default())
        .read_to_end(&mut zipped)
        .unwrap();
    zipped
}

pub fn entry(name: &str, node: Ipld) -> Ipld {
    ipld!({ "name": name, "node": node })
}

pub fn directory(name: &str, entries: impl IntoIterator<Item = Ipld>) -> Ipld {
    entry(name, ipld!({ "type": "directory", "entries": Vec::from_iter(entries) }))
}

pub fn tree_record(entries: impl IntoIterator<Item = Ipld>) -> Ipld {
    ipld!({ "site": "ignored", "root": { "type": "directory", "entries": Vec::from_iter(entries) }, "createdAt": now() })
}

impl Author {
    pub fn file(&self, name: &str, content: impl Into<Vec<u8>>) -> Ipld {
        self.file_with(name, content, ipld!({}))
    }

    /// `blob` is stored as given, and `fields` are added to the node.
    pub fn file_with(&self, name: &str, blob: impl Into<Vec<u8>>, fields: Ipld) -> Ipld {
        let mut node: BTreeMap<String, Ipld> = fields.try_into().unwrap();
        node.extend([
            ("type".into(), "file".into()),
            ("blob".into(), self.upload(blob.into())),
        ]);
        entry(name, Ipld::Map(node))
    }

    /// A node that splices one of this author's subfs records into its parent.
    pub fn splice(&self, rkey: &str) -> Ipld {
        entry(
            "__subfs",
            ipld!({ "type": "subfs", "subject": format!("at://{}/{SUBFS}/{rkey}", self.did) }),
        )
    }

    /// A node that makes a directory of one of this author's subfs records.
    pub fn mount(&self, name: &str, rkey: &str) -> Ipld {
        entry(
            name,
            ipld!({ "type": "subfs", "subject": format!("at://{}/{SUBFS}/{rkey}", self.did), "flat": false }),
        )
    }

    pub fn put_site(&self, rkey: &str, entries: impl IntoIterator<Item = Ipld>) {
        self.put(FS, rkey, tree_record(entries));
    }

    pub fn put_subfs(&self, rkey: &str, entries: impl IntoIterator<Item = Ipld>) {
        self.put(SUBFS, rkey, tree_record(entries));
    }

    pub fn entries(&self, files: &Files) -> Vec<Ipld> {
        let (mut entries, mut below) = (Vec::new(), BTreeMap::<&str, Files>::new());
        for (path, content) in files {
            match path.split_once('/') {
                Some((name, rest)) => drop(below.entry(name).or_default().insert(rest.into(), content.clone())),
                None => entries.push(self.file(path, content.clone())),
            }
        }
        entries.extend(below.iter().map(|(name, files)| directory(name, self.entries(files))));
        entries
    }

    /// Publishes files in one manifest, and gives them back to compare with.
    pub fn publish<P: Into<String>, C: Into<Vec<u8>>>(
        &self,
        rkey: &str,
        content: impl IntoIterator<Item = (P, C)>,
    ) -> Files {
        let content = files(content);
        self.put_site(rkey, self.entries(&content));
        content
    }

    /// Publishes a site of one page.
    pub fn page(&self, rkey: &str, html: &str) -> Files {
        self.publish(rkey, [("index.html", html)])
    }
}
