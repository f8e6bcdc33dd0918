//! The address of a bucket, as the command line takes it.

use std::fmt;
use std::str::FromStr;

use object_store::path::Path;

/// S3 takes keys of up to 1,024 bytes, and our own part of a key must still fit behind the prefix.
const MAX_PREFIX_LENGTH: usize = 900;

/// `s3://BUCKET/PREFIX`. The prefix may be empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BucketUrl {
    pub(super) name: String,
    pub(super) prefix: Path,
}

impl BucketUrl {
    fn parse(text: &str) -> Option<Self> {
        let (scheme, rest) = text.trim().split_once("://")?;
        if !scheme.eq_ignore_ascii_case("s3") {
            return None;
        }

        let (name, prefix) = rest.split_once('/').unwrap_or((rest, ""));
        if !is_bucket_name(name) || prefix.len() > MAX_PREFIX_LENGTH {
            return None;
        }
        Some(Self {
            name: name.to_owned(),
            prefix: Path::parse(prefix).ok()?,
        })
    }

    /// Whether an object could be under both prefixes, if they are at one endpoint.
    pub fn overlaps(&self, other: &Self) -> bool {
        let is_nested = self.prefix.prefix_matches(&other.prefix) || other.prefix.prefix_matches(&self.prefix);
        self.name == other.name && is_nested
    }
}

fn is_bucket_name(name: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
    !name.is_empty() && name.bytes().all(is_allowed)
}

impl FromStr for BucketUrl {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Self::parse(text).ok_or("expected s3://BUCKET/PREFIX, such as s3://sites/mirror")
    }
}

impl fmt::Display for BucketUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "s3://{}/{}", self.name, self.prefix)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The database compares addresses as text, so another spelling must not look like another bucket.
    #[test]
    fn each_address_has_one_spelling() {
        for (text, expected) in [
            ("s3://sites/mirror", "s3://sites/mirror"),
            ("s3://sites/mirror/", "s3://sites/mirror"),
            (" S3://sites/mirror\n", "s3://sites/mirror"),
            ("s3://sites", "s3://sites/"),
            ("s3://sites/", "s3://sites/"),
            ("s3://my-sites.v_2/a/b", "s3://my-sites.v_2/a/b"),
        ] {
            let url: BucketUrl = text.parse().unwrap();
            assert_eq!(url.to_string(), expected, "{text:?}");
        }
    }

    #[test]
    fn a_malformed_address_is_refused() {
        for text in [
            "",
            "sites/mirror",
            "https://sites/mirror",
            "s3://",
            "s3:///mirror",
            "s3://sites:9000/mirror",
            "s3://key@sites/mirror",
            "s3://sites/a//b",
            "s3://sites/../other",
        ] {
            assert!(text.parse::<BucketUrl>().is_err(), "{text:?}");
        }
    }

    #[test]
    fn prefixes_overlap_only_at_a_slash() {
        let mirror: BucketUrl = "s3://sites/mirror".parse().unwrap();
        for (other, overlaps) in [
            ("s3://sites/mirror", true),
            ("s3://sites/mirror/backup", true),
            ("s3://sites", true),
            ("s3://sites/mirror-backup", false),
            ("s3://backups/mirror", false),
        ] {
            assert_eq!(mirror.overlaps(&other.parse().unwrap()), overlaps, "{other}");
        }
    }

    #[test]
    fn a_prefix_leaves_room_for_our_keys() {
        for (length, is_accepted) in [(900, true), (901, false)] {
            let text = format!("s3://sites/{}", "a".repeat(length));
            assert_eq!(text.parse::<BucketUrl>().is_ok(), is_accepted, "{length}");
        }
    }
}
