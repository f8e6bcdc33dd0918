//! The ids of rows. Each has a type of its own, so that one cannot be passed for another.
//!
//! They mean nothing outside one database, since a rebuild gives out new ones. They therefore never go into a file.

/// The id of a row of `accounts`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, sqlx::Type)]
#[sqlx(transparent)]
pub struct AccountId(pub(super) i64);

/// The id of a row of `sites`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, sqlx::Type)]
#[sqlx(transparent)]
pub struct SiteId(pub(super) i64);

/// The id of a row of `versions`. It is not the version's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, sqlx::Type)]
#[sqlx(transparent)]
pub struct VersionId(i64);

/// The id of a row of `changes`. A later change has a higher one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, sqlx::Type)]
#[sqlx(transparent)]
pub struct ChangeId(pub(super) i64);

/// The id of a row of `backups`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, sqlx::Type)]
#[sqlx(transparent)]
pub struct BackupId(i64);

/// This lets a list of sites be bound as one JSON array.
impl From<SiteId> for serde_json::Value {
    fn from(id: SiteId) -> Self {
        id.0.into()
    }
}

#[cfg(test)]
impl VersionId {
    pub const fn for_test(id: i64) -> Self {
        Self(id)
    }
}
