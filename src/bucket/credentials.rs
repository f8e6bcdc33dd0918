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
    pub fn from_environment() -> Result<Self, &'static str> {
        const INCOMPLETE: &str =
            "a bucket needs both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, as variables or as systemd credentials";
        let id = find("AWS_ACCESS_KEY_ID").ok_or(INCOMPLETE)?;
        let secret = find("AWS_SECRET_ACCESS_KEY").ok_or(INCOMPLETE)?;
        let session_token = find("AWS_SESSION_TOKEN");

        // The id and the token go into headers, and `object_store` panics on a value that a header cannot hold.
        if !fits_in_header(&id) || !session_token.as_deref().is_none_or(fits_in_header) {
            return Err("the bucket's keys hold a space or an unprintable character");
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
