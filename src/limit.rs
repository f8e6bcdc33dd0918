//! Configurable limits. Each carries the name of its command-line option, so that an error can say what to raise.

use bytesize::ByteSize;

/// A maximum count or size, and the option that sets it.
#[derive(Clone, Copy, Debug)]
pub struct Limit {
    pub max: u64,
    option: &'static str,
    /// Whether messages format `max` as a size in bytes.
    is_size: bool,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{what} exceeds the limit of {max} (--{option})")]
pub struct LimitExceeded {
    what: String,
    max: String,
    option: &'static str,
}

impl Limit {
    pub const NONE: Self = Self::count("", u64::MAX);

    pub const fn count(option: &'static str, max: u64) -> Self {
        Self {
            max,
            option,
            is_size: false,
        }
    }

    pub const fn size(option: &'static str, max: u64) -> Self {
        Self {
            max,
            option,
            is_size: true,
        }
    }

    /// `what` completes the sentence "... exceeds the limit".
    pub fn check(self, value: u64, what: &str) -> Result<(), LimitExceeded> {
        if value <= self.max {
            Ok(())
        } else {
            Err(self.exceeded(what))
        }
    }

    pub fn exceeded(self, what: &str) -> LimitExceeded {
        let max = if self.is_size {
            ByteSize(self.max).to_string()
        } else {
            self.max.to_string()
        };
        LimitExceeded {
            what: what.to_owned(),
            max,
            option: self.option,
        }
    }
}

/// The limits on the resources that one publisher can make us use.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub file_size: Limit,
    pub site_size: Limit,
    pub entries: Limit,
    pub subfs_depth: Limit,
    pub subfs_records: Limit,
    pub account_size: Limit,
    pub account_sites: Limit,
    pub account_records: Limit,
    pub record_bytes: Limit,
    pub repo_size: Limit,
    pub frame_size: Limit,
    /// `--max-total-size`, which `data::quota` enforces.
    pub total_size: Option<u64>,
}

impl Limits {
    /// No limits. Used for a version that was accepted before, so that lowering a limit does not lose it.
    pub const NONE: Self = Self {
        file_size: Limit::NONE,
        site_size: Limit::NONE,
        entries: Limit::NONE,
        subfs_depth: Limit::NONE,
        subfs_records: Limit::NONE,
        account_size: Limit::NONE,
        account_sites: Limit::NONE,
        account_records: Limit::NONE,
        record_bytes: Limit::NONE,
        repo_size: Limit::NONE,
        frame_size: Limit::NONE,
        total_size: None,
    };
}
