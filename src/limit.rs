//! Configurable limits. Each carries the name of its command-line option, so that an error can say what to raise.
//!
//! The command line fills in one [`Limits`]. Code that reads a publisher's data calls [`Limit::check`] on the field
//! that applies, and passes the [`LimitExceeded`] on.

use bytesize::ByteSize;

/// A maximum count or size, and the option that sets it.
#[derive(Clone, Copy, Debug)]
pub struct Limit {
    pub max: u64,
    /// The option's name, without its dashes.
    option: &'static str,
    unit: LimitUnit,
}

/// What a limit measures, which decides how messages write it.
#[derive(Clone, Copy, Debug)]
enum LimitUnit {
    Count,
    Bytes,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{what} exceeds the limit of {max} (--{option})")]
pub struct LimitExceeded {
    what: String,
    max: String,
    option: &'static str,
}

impl Limit {
    /// A limit that nothing exceeds.
    pub const NONE: Self = Self::count("", u64::MAX);

    pub const fn count(option: &'static str, max: u64) -> Self {
        Self {
            max,
            option,
            unit: LimitUnit::Count,
        }
    }

    pub const fn size(option: &'static str, max: u64) -> Self {
        Self {
            max,
            option,
            unit: LimitUnit::Bytes,
        }
    }

    /// A value equal to the limit passes. `what` completes the sentence "... exceeds the limit".
    pub fn check(self, value: u64, what: &str) -> Result<(), LimitExceeded> {
        if value <= self.max {
            Ok(())
        } else {
            Err(self.exceeded(what))
        }
    }

    /// Makes the error, for a caller that has found out in another way that the limit is exceeded.
    pub fn exceeded(self, what: &str) -> LimitExceeded {
        let max = match self.unit {
            LimitUnit::Count => self.max.to_string(),
            LimitUnit::Bytes => ByteSize(self.max).to_string(),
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
    /// One file, both as stored and as decoded.
    pub file_size: Limit,
    /// One site, both as stored and as decoded.
    pub site_size: Limit,
    /// The files, directories and subfs nodes in one site.
    pub entries: Limit,
    /// How many subfs records may lie inside one another.
    pub subfs_depth: Limit,
    /// The subfs records in one site.
    pub subfs_records: Limit,
    /// All the sites of one account together.
    pub account_size: Limit,
    /// The number of sites of one account.
    pub account_sites: Limit,
    /// The number of wisp records of one account.
    pub account_records: Limit,
    /// The size of the wisp records of one account, or of one site.
    pub record_bytes: Limit,
    /// A whole repository, which is fetched only from a host that cannot send part of one.
    pub repo_size: Limit,
    /// One message of an event stream.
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
