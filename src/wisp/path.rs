//! Paths that cannot leave a site.
//!
//! A name in a record is a publisher's text, and becomes a name on our disk. A [`SitePath`] can only be made by
//! checking each of its names, also when it is read back from a file, so code that is given one need not check again.

use std::borrow::Borrow;
use std::fmt;
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::text::excerpt;

/// The longest name that common file systems allow, in bytes.
const MAX_NAME_LENGTH: usize = 255;
/// Leaves room under the system's 4,096 bytes for the data directory, the DID and the rkey.
const MAX_PATH_LENGTH: usize = 1024;
/// The most names that one path may have.
pub const MAX_DEPTH: usize = 128;

/// Why a name cannot be part of a path.
#[derive(Clone, Debug, thiserror::Error)]
#[error("the name \"{name}\" in /{parent} {fault}")]
pub struct PathError {
    parent: String,
    name: String,
    fault: &'static str,
}

/// A relative path, each segment of which is safe to create under a site's root.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "String")]
pub struct SitePath(String);

impl SitePath {
    /// Validates `name` and appends it to `parent`. With no parent, the path is directly under the site's root.
    pub fn join(parent: Option<&Self>, name: &str) -> Result<Self, PathError> {
        let parent = parent.map_or("", Self::as_str);
        if let Some(fault) = fault_of(parent, name) {
            return Err(PathError {
                parent: excerpt(parent),
                name: excerpt(name),
                fault,
            });
        }

        if parent.is_empty() {
            Ok(Self(name.to_owned()))
        } else {
            Ok(Self(format!("{parent}/{name}")))
        }
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// What is wrong with `name` under `parent`, if anything, as the end of the sentence in a [`PathError`].
fn fault_of(parent: &str, name: &str) -> Option<&'static str> {
    if matches!(name, "" | "." | "..") || name.contains(['/', '\0']) {
        Some("is invalid: a name cannot be empty, \".\" or \"..\", or hold \"/\" or NUL")
    } else if name.len() > MAX_NAME_LENGTH {
        Some("is too long: the limit is 255 bytes")
    } else if parent.len() + 1 + name.len() > MAX_PATH_LENGTH {
        Some("makes the path too long: the limit is 1024 bytes")
    } else if parent.split('/').count() >= MAX_DEPTH {
        Some("is nested too deep: the limit is 128 levels")
    } else {
        None
    }
}

impl TryFrom<String> for SitePath {
    type Error = PathError;

    fn try_from(text: String) -> Result<Self, PathError> {
        let mut names = text.split('/');
        let first_name = names.next().unwrap_or_default();
        let mut path = Self::join(None, first_name)?;
        for name in names {
            path = Self::join(Some(&path), name)?;
        }
        Ok(path)
    }
}

impl AsRef<Path> for SitePath {
    fn as_ref(&self) -> &Path {
        Path::new(&self.0)
    }
}

impl Borrow<str> for SitePath {
    fn borrow(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for SitePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
