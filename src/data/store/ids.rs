//! The ids of rows. They mean nothing outside one database, since a rebuild gives out new ones.

/// The id of a row of `sites`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, sqlx::Type)]
#[sqlx(transparent)]
pub struct SiteId(pub i64);

/// The id of a row of `versions`. It is not the version's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, sqlx::Type)]
#[sqlx(transparent)]
pub struct VersionId(pub i64);

impl From<SiteId> for serde_json::Value {
    fn from(id: SiteId) -> Self {
        id.0.into()
    }
}
