//! A backup's location, as the command line takes it.

use std::fmt;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::s3::BucketUrl;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LocationName {
    /// The path is absolute, and has one spelling: the mirror knows a backup by this text.
    Directory(PathBuf),
    Bucket(BucketUrl),
}

impl FromStr for LocationName {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let first_segment = text.split('/').next().unwrap_or(text);

        if first_segment.eq_ignore_ascii_case("s3:") {
            return Ok(Self::Bucket(text.parse()?));
        }
        // Other tools take `host:path` or `sftp://host` for another machine. Here that would make a local directory
        // with an odd name, and its owner would believe that the backup is off-site.
        if first_segment.contains(':') || text.is_empty() {
            return Err("expected a directory, or s3://BUCKET/PREFIX".into());
        }
        if first_segment == "~" {
            return Err("only a shell knows what ~ means; give the whole path".into());
        }

        let absolute = std::path::absolute(Path::new(text)).map_err(|error| error.to_string())?;
        Ok(Self::Directory(absolute.components().collect()))
    }
}

impl fmt::Display for LocationName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Directory(path) => path.display().fmt(f),
            Self::Bucket(url) => url.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_location_has_one_spelling() {
        for (text, expected) in [
            ("/mnt/usb", "/mnt/usb"),
            ("/mnt//usb/./", "/mnt/usb"),
            (" /mnt/usb\n", "/mnt/usb"),
            ("/mnt/2026-12-25T00:00", "/mnt/2026-12-25T00:00"),
            ("S3://backups/wisp/", "s3://backups/wisp"),
        ] {
            assert_eq!(text.parse::<LocationName>().unwrap().to_string(), expected);
        }
    }

    #[test]
    fn what_other_tools_take_for_a_remote_place_is_refused() {
        for text in [
            "",
            "nas:/backup",
            "me@nas:backup",
            "s3:s3.example.com/bucket",
            "s3:/bucket",
            "sftp://nas/backup",
            "https://s3.example.com/bucket",
            "~/backup",
        ] {
            assert!(text.parse::<LocationName>().is_err(), "{text}");
        }
    }
}
