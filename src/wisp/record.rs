//! Reads `place.wisp.fs` and `place.wisp.subfs` records, as real publishers write them.
//!
//! Both hold a tree. A directory has a list of *entries*, and each entry has a name and a *node*, which is a file, a
//! directory or a reference to a subfs record.
//!
//! A node's kind is read from its `type` field, because some publishers leave `$type` out or give a wrong one.
//! `fileCount` is ignored, because publishers disagree on what it counts. So are the lexicon's length limits.

use serde::{Deserialize, Serialize};

use super::Subject;
use super::path::MAX_DEPTH;
use crate::atproto::Cid;
use crate::atproto::cbor::{Cbor, Reader};
use crate::clock::{self, Timestamp};
use crate::text::excerpt;

/// A longer content type is ignored.
const MAX_MIME_TYPE_LENGTH: usize = 255;

/// Why a record cannot be read.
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
pub struct RecordTree {
    /// The entries of the top directory.
    pub root: Vec<RecordEntry>,
    /// The date that the publisher gives, if it is a valid one.
    pub created_at: Option<Timestamp>,
    /// The number of entries, including nested ones.
    pub entry_count: u64,
    /// The subfs records that this record references directly.
    pub subjects: Vec<Subject>,
}

/// A named child of a directory.
#[derive(Clone, Debug)]
pub struct RecordEntry {
    /// Not yet validated as a file name, because the name of a flat subfs node never reaches the disk.
    pub name: String,
    pub node: RecordNode,
}

/// What an entry is.
#[derive(Clone, Debug)]
pub enum RecordNode {
    File(File),
    Directory(Vec<RecordEntry>),
    Subfs {
        subject: Subject,
        /// A flat node merges its record's entries into the parent directory. Any other becomes a subdirectory.
        flat: bool,
    },
    /// A kind of node that we do not know, with an excerpt of its `type`.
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

impl RecordTree {
    pub fn parse(block: &[u8]) -> Result<Self, RecordError> {
        let record = required(Cbor::whole(block))?;
        let [root, created_at] = required(record.fields(["root", "createdAt"]))?;
        let root = required(root)?;
        let created_at = created_at.and_then(Cbor::text).and_then(clock::parse);

        let mut tree = Self {
            created_at,
            ..Self::default()
        };
        let root_fields = tree.read_node(&mut root.reader(), 0)?;
        tree.root = required(root_fields.entries)?;
        Ok(tree)
    }

    /// Reads the entries of a directory that is `depth` levels below the root.
    fn read_entries(&mut self, reader: &mut Reader, depth: usize) -> Result<Vec<RecordEntry>, RecordError> {
        // Reading is recursive, so this limit also protects the stack.
        if depth > MAX_DEPTH {
            return Err(RecordError::TooDeep);
        }

        let length = required(reader.list())?;
        let mut entries = Vec::new();
        for _ in 0..length {
            entries.push(self.read_entry(reader, depth)?);
        }
        Ok(entries)
    }

    /// Reads one entry, and adds it to `entry_count` and `subjects`.
    fn read_entry(&mut self, reader: &mut Reader, depth: usize) -> Result<RecordEntry, RecordError> {
        let mut picked = [None];
        let mut node_fields = None;
        let field_count = required(reader.map())?;
        for _ in 0..field_count {
            let key = required(reader.key())?;
            if key == "node" {
                node_fields = Some(self.read_node(reader, depth + 1)?);
            } else {
                required(reader.pick(key, &["name"], &mut picked))?;
            }
        }

        let [name] = picked;
        let name = required(name.and_then(Cbor::text))?;
        let node_fields = required(node_fields)?;
        let node = node_fields.into_node().map_err(|fault| RecordError::Entry {
            name: excerpt(name),
            fault,
        })?;

        self.entry_count += 1;
        if let RecordNode::Subfs { subject, .. } = &node {
            self.subjects.push(subject.clone());
        }
        Ok(RecordEntry {
            name: name.to_owned(),
            node,
        })
    }

    /// Reads the fields of a node, which may come in any order.
    ///
    /// `entries` is parsed only for a directory, since in an unknown kind of node it may hold anything. Canonical
    /// CBOR puts `type` before `entries`, so one pass is normally enough. If an encoder has put them the other way
    /// round, the entries are skipped at first and parsed once the kind is known.
    fn read_node<'a>(&mut self, reader: &mut Reader<'a>, depth: usize) -> Result<NodeFields<'a>, RecordError> {
        let is_root = depth == 0;
        let mut fields = NodeFields::default();

        let field_count = required(reader.map())?;
        for _ in 0..field_count {
            let key = required(reader.key())?;
            if key == "entries" && (is_root || fields.is_directory()) {
                fields.entries = Some(self.read_entries(reader, depth)?);
            } else {
                required(reader.pick(key, &NodeFields::KEYS, &mut fields.values))?;
            }
        }

        if fields.is_directory()
            && fields.entries.is_none()
            && let Some(skipped) = fields.skipped_entries()
        {
            fields.entries = Some(self.read_entries(&mut skipped.reader(), depth)?);
        }
        Ok(fields)
    }
}

/// Unwraps something that every well-formed record has.
fn required<T>(value: Option<T>) -> Result<T, RecordError> {
    value.ok_or(RecordError::Shape)
}

/// The fields of a node before validation.
#[derive(Default)]
struct NodeFields<'a> {
    /// The unparsed value of each of [`Self::KEYS`], in that order.
    values: [Option<Cbor<'a>>; 8],
    /// A directory's entries, once they are parsed.
    entries: Option<Vec<RecordEntry>>,
}

impl<'a> NodeFields<'a> {
    const KEYS: [&'static str; 8] = [
        "type", "blob", "encoding", "base64", "mimeType", "subject", "flat", "entries",
    ];

    fn kind(&self) -> Option<&'a str> {
        let [kind, ..] = self.values;
        kind?.text()
    }

    fn is_directory(&self) -> bool {
        self.kind() == Some("directory")
    }

    fn skipped_entries(&self) -> Option<Cbor<'a>> {
        let [.., entries] = self.values;
        entries
    }

    /// Validates the fields. An error is the end of the sentence in [`RecordError::Entry`].
    fn into_node(self) -> Result<RecordNode, &'static str> {
        match self.kind() {
            Some("file") => self.to_file().map(RecordNode::File),
            Some("subfs") => self.to_subfs(),
            Some("directory") => {
                let entries = self.entries.ok_or("is a directory without a list of entries")?;
                Ok(RecordNode::Directory(entries))
            }
            other => {
                let kind = excerpt(other.unwrap_or_default());
                Ok(RecordNode::Unknown(kind))
            }
        }
    }

    fn to_subfs(&self) -> Result<RecordNode, &'static str> {
        let [.., subject, flat, _entries] = self.values;

        let Some(subject) = subject.and_then(Cbor::text).and_then(Subject::parse) else {
            return Err("has a subject that is not of the form at://DID/place.wisp.subfs/RKEY");
        };
        // As on wisp.place, a node is flat unless it says that it is not.
        let flat = flat.and_then(Cbor::bool).unwrap_or(true);
        Ok(RecordNode::Subfs { subject, flat })
    }

    fn to_file(&self) -> Result<File, &'static str> {
        let [_kind, blob, encoding, base64, mime_type, ..] = self.values;

        let Some(blob) = blob.and_then(ClaimedBlob::parse) else {
            return Err("has no valid blob reference");
        };
        let gzip = match encoding {
            None => false,
            Some(encoding) if encoding.text() == Some("gzip") => true,
            Some(_) => return Err("has an encoding other than gzip"),
        };
        let base64 = match base64 {
            None => false,
            Some(flag) => flag.bool().ok_or("has a base64 flag that is not a boolean")?,
        };
        let mime_type = mime_type
            .and_then(Cbor::text)
            .filter(|text| text.len() <= MAX_MIME_TYPE_LENGTH);

        Ok(File {
            content: Content {
                blob: blob.cid,
                base64,
                gzip,
            },
            blob_size: blob.size,
            mime_type: mime_type.map(str::to_owned),
        })
    }
}

/// What a file's node says about its blob.
struct ClaimedBlob {
    cid: Cid,
    size: Option<u64>,
}

impl ClaimedBlob {
    /// Reads a blob reference in either of the protocol's forms. The legacy form has its CID as text, and no size.
    fn parse(reference: Cbor) -> Option<Self> {
        let [link, size, legacy_cid] = reference.fields(["ref", "size", "cid"])?;
        if let Some(link) = link {
            return Some(Self {
                cid: link.link()?,
                size: size.and_then(Cbor::unsigned),
            });
        }

        let text = legacy_cid?.text()?;
        let cid = text.parse().ok()?;
        Some(Self { cid, size: None })
    }
}
