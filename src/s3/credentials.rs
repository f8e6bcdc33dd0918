//! Finds the access keys for the object store, in the environment or among systemd's credentials.

use std::path::PathBuf;

use crate::text::decode_file;

/// The access keys for the object store.
///
/// A [`Bucket`](super::Bucket) cannot be made without them, since `object_store` would then ask the cloud metadata
/// address.
pub struct Keys {
    pub(super) id: String,
    pub(super) secret: String,
    pub(super) session_token: Option<String>,
}

impl Keys {
    /// Reads each key from its variable, or else from a systemd credential of the same name.
    pub fn from_environment() -> Result<Self, String> {
        Self::with_prefix("AWS")
    }

    /// The keys for a backup: its own if either is given, and otherwise the usual ones.
    pub fn for_backup() -> Result<Self, String> {
        let own_keys = ["BACKUP_AWS_ACCESS_KEY_ID", "BACKUP_AWS_SECRET_ACCESS_KEY"];
        if own_keys.into_iter().any(|name| find(name).is_some()) {
            Self::with_prefix("BACKUP_AWS")
        } else {
            Self::from_environment()
        }
    }

    fn with_prefix(prefix: &str) -> Result<Self, String> {
        let id_name = format!("{prefix}_ACCESS_KEY_ID");
        let secret_name = format!("{prefix}_SECRET_ACCESS_KEY");
        let incomplete =
            || format!("a bucket needs both {id_name} and {secret_name}, as variables or as systemd credentials");
        let id = find(&id_name).ok_or_else(incomplete)?;
        let secret = find(&secret_name).ok_or_else(incomplete)?;
        let session_token = find(&format!("{prefix}_SESSION_TOKEN"));

        // The id and the token go into headers, and `object_store` panics on a value that a header cannot hold.
        if !fits_in_header(&id) || !session_token.as_deref().is_none_or(fits_in_header) {
            return Err("the bucket's keys hold a space or an unprintable character".into());
        }
        Ok(Self {
            id,
            secret,
            session_token,
        })
    }
}

fn find(name: &str) -> Option<String> {
    from_variable(name).or_else(|| from_credential(name))
}

fn from_variable(name: &str) -> Option<String> {
    let text = std::env::var(name).ok()?;
    trim_unless_blank(&text)
}

fn from_credential(name: &str) -> Option<String> {
    let directory = PathBuf::from(std::env::var_os("CREDENTIALS_DIRECTORY")?);
    let bytes = std::fs::read(directory.join(name)).ok()?;
    trim_unless_blank(&decode_file(&bytes))
}

fn trim_unless_blank(text: &str) -> Option<String> {
    match text.trim() {
        "" => None,
        trimmed => Some(trimmed.to_owned()),
    }
}

fn fits_in_header(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_graphic())
}
