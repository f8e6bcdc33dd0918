//! Reads `place.wisp.fs` and `place.wisp.subfs` records, as real publishers write them.
//!
//! A node's kind is read from its `type` field. `$type`, `fileCount` and the lexicon's length limits are ignored.

use serde::{Deserialize, Serialize};

use super::Subject;
use super::path::MAX_DEPTH;
use crate::atproto::Cid;
use crate::atproto::cbor::{Cbor, Reader};
use crate::clock::{self, Timestamp};
use crate::text::excerpt;

const MAX_MIME_TYPE_LENGTH: usize = 255;

#[derive(Clone, Debug, thiserror::Error)]
pub enum RecordError {
    #[error("it does not have the shape of a directory tree")]
    Shape,
    #[error("it nests more than {MAX_DEPTH} directories")]
    TooDeep,
    #[error("entry \"{name}\" {fault}")]
    Entry { name: String, fault: &'static str },
}

/// A manifest or a subfs record.
#[derive(Clone, Debug, Default)]
pub struct Tree {
    pub root: Vec<Entry>,
    pub created_at: Option<Timestamp>,
    /// The number of entries, including nested ones.
    pub entry_count: u64,
    /// The subfs records that this record references directly.
    pub subjects: Vec<Subject>,
}

/// A named child of a directory.
#[derive(Clone, Debug)]
pub struct Entry {
    /// Not yet validated as a file name, because the name of a flat subfs node never reaches the disk.
    pub name: String,
    pub node: Node,
}

/// What an entry is. A flat subfs node merges its record's entries into the parent directory; any other subfs
/// node becomes a subdirectory.
#[derive(Clone, Debug)]
pub enum Node {
    File(File),
    Directory(Vec<Entry>),
    Subfs { subject: Subject, flat: bool },
    Unknown(String),
}

/// A file as its record describes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct File {
    pub content: Content,
    /// The size that the record claims for the blob. A legacy blob reference has none.
    pub blob_size: Option<u64>,
    pub mime_type: Option<String>,
}

/// Everything that determines a file's bytes: its blob, and how that blob is encoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Content {
    pub blob: Cid,
    pub base64: bool,
    pub gzip: bool,
}

impl Tree {
    pub fn parse(block: &[u8]) -> Result<Self, RecordError> {
        let fields = Cbor::whole(block).and_then(|record| record.fields(["root", "createdAt"]));
        let Some([Some(root), created_at]) = fields else {
            return Err(RecordError::Shape);
        };
        let created_at = created_at.and_then(|time| clock::parse(time.text()?));
        let mut tree = Self {
            created_at,
            ..Self::default()
        };
        tree.root = tree
            .read_node(&mut root.reader(), 0)?
            .entries
            .ok_or(RecordError::Shape)?;
        Ok(tree)
    }

    fn read_entries(&mut self, reader: &mut Reader, depth: usize) -> Result<Vec<Entry>, RecordError> {
        if depth > MAX_DEPTH {
            return Err(RecordError::TooDeep);
        }
        (0..shaped(reader.list())?)
            .map(|_| self.read_entry(reader, depth))
            .collect()
    }

    fn read_entry(&mut self, reader: &mut Reader, depth: usize) -> Result<Entry, RecordError> {
        let (mut name, mut fields) = ([None], None);
        for _ in 0..shaped(reader.map())? {
            match shaped(reader.key())? {
                "node" => fields = Some(self.read_node(reader, depth + 1)?),
                key => shaped(reader.pick(key, &["name"], &mut name))?,
            }
        }
        let name = shaped(name[0].and_then(Cbor::text))?;
        let node = shaped(fields)?.into_node().map_err(|fault| RecordError::Entry {
            name: excerpt(name),
            fault,
        })?;
        self.entry_count += 1;
        if let Node::Subfs { subject, .. } = &node {
            self.subjects.push(subject.clone());
        }
        Ok(Entry {
            name: name.to_owned(),
            node,
        })
    }

    fn read_node<'a>(&mut self, reader: &mut Reader<'a>, depth: usize) -> Result<NodeFields<'a>, RecordError> {
        let mut fields = NodeFields::default();
        for _ in 0..shaped(reader.map())? {
            // Parse `entries` only for a directory, since in an unknown kind of node it may hold anything.
            // Canonical key order puts `type` before `entries`, so the kind is normally known by now.
            let is_directory = depth == 0 || fields.kind() == Some("directory");
            match shaped(reader.key())? {
                "entries" if is_directory => fields.entries = Some(self.read_entries(reader, depth)?),
                key => shaped(reader.pick(key, &NodeFields::KEYS, &mut fields.values))?,
            }
        }
        // If a non-canonical encoder put `entries` before `type`, the loop skipped the entries. Parse them now.
        if let (Some("directory"), None, [.., Some(entries)]) = (fields.kind(), &fields.entries, fields.values) {
            fields.entries = Some(self.read_entries(&mut entries.reader(), depth)?);
        }
        Ok(fields)
    }
}

fn shaped<T>(value: Option<T>) -> Result<T, RecordError> {
    value.ok_or(RecordError::Shape)
}

/// The fields of a node before validation. `values` is in the order of `KEYS`.
#[derive(Default)]
struct NodeFields<'a> {
    values: [Option<Cbor<'a>>; 8],
    entries: Option<Vec<Entry>>,
}

impl<'a> NodeFields<'a> {
    const KEYS: [&'static str; 8] = [
        "type", "blob", "encoding", "base64", "mimeType", "subject", "flat", "entries",
    ];

    fn kind(&self) -> Option<&'a str> {
        self.values[0]?.text()
    }

    fn into_node(self) -> Result<Node, &'static str> {
        let [_, blob, encoding, base64, mime_type, subject, flat, _] = self.values;
        Ok(match self.kind() {
            Some("directory") => Node::Directory(self.entries.ok_or("is a directory without a list of entries")?),
            Some("subfs") => Node::Subfs {
                subject: subject
                    .and_then(|uri| Subject::parse(uri.text()?))
                    .ok_or("has a subject that is not of the form at://DID/place.wisp.subfs/RKEY")?,
                flat: flat.and_then(Cbor::bool) != Some(false),
            },
            Some("file") => {
                let (blob, blob_size) = blob.and_then(blob_reference).ok_or("has no valid blob reference")?;
                let gzip = match encoding.map(Cbor::text) {
                    None => false,
                    Some(Some("gzip")) => true,
                    Some(_) => return Err("has an encoding other than gzip"),
                };
                let base64 = base64
                    .map_or(Some(false), Cbor::bool)
                    .ok_or("has a base64 flag that is not a boolean")?;
                let mime_type = mime_type
                    .and_then(Cbor::text)
                    .filter(|text| text.len() <= MAX_MIME_TYPE_LENGTH);
                let content = Content { blob, base64, gzip };
                Node::File(File {
                    content,
                    blob_size,
                    mime_type: mime_type.map(str::to_owned),
                })
            }
            other => Node::Unknown(excerpt(other.unwrap_or_default())),
        })
    }
}

fn blob_reference(blob: Cbor) -> Option<(Cid, Option<u64>)> {
    match blob.fields(["ref", "size", "cid"])? {
        [Some(link), size, _] => Some((link.link()?, size.and_then(Cbor::unsigned))),
        [None, _, legacy] => Some((legacy?.text()?.parse().ok()?, None)),
    }
}
