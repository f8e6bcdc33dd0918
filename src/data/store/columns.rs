//! Converts validated types, such as DIDs and CIDs, to and from SQLite columns. Reading a value validates it again.
//!
//! The conversions are here and not beside the types, so that `atproto` and `wisp` need not know of SQLite.

use sqlx::encode::IsNull;
use sqlx::error::BoxDynError;
use sqlx::sqlite::{SqliteRow, SqliteTypeInfo, SqliteValueRef};
use sqlx::{Database, Decode, Encode, FromRow, Row, Sqlite, Type};

use crate::atproto::{Cid, Did, Handle, Inactive, Rev, Rkey};
use crate::clock::Steady;
use crate::data::desired::HidingLabel;
use crate::wisp::SiteName;

/// The largest number that [`signed`] returns. It is far below `i64::MAX`, so that sums cannot overflow either.
const MAX_STORED_NUMBER: u64 = 1 << 48;

/// Lets a type be bound to a statement and read from a row. `encode` turns a reference to it into the type that
/// SQLite stores. `decode` turns that back, and returns a `Result`.
macro_rules! column {
    ($name:ty, stored: $stored:ty, encode: $encode:expr, decode: $decode:expr) => {
        impl Type<Sqlite> for $name {
            fn type_info() -> SqliteTypeInfo {
                <$stored as Type<Sqlite>>::type_info()
            }
        }

        impl Encode<'_, Sqlite> for $name {
            fn encode_by_ref(&self, buffer: &mut <Sqlite as Database>::ArgumentBuffer) -> Result<IsNull, BoxDynError> {
                let stored = $encode(self);
                <$stored as Encode<Sqlite>>::encode(stored, buffer)
            }
        }

        impl<'r> Decode<'r, Sqlite> for $name {
            fn decode(value: SqliteValueRef<'r>) -> Result<Self, BoxDynError> {
                let stored = <$stored as Decode<Sqlite>>::decode(value)?;
                $decode(stored).map_err(Into::into)
            }
        }
    };
}

column!(Did, stored: String, encode: Did::to_string, decode: Did::try_from);
column!(Handle, stored: String, encode: Handle::to_string, decode: Handle::try_from);
column!(Rkey, stored: String, encode: Rkey::to_string, decode: Rkey::try_from);
column!(Rev, stored: String, encode: Rev::to_string, decode: Rev::try_from);
column!(
    Cid,
    stored: Vec<u8>,
    encode: |cid: &Cid| cid.to_bytes().to_vec(),
    decode: |bytes: Vec<u8>| Cid::from_bytes(&bytes)
);
column!(
    Steady,
    stored: i64,
    encode: |time: &Steady| time.0,
    decode: |millis: i64| Ok::<_, BoxDynError>(Steady(millis))
);
column!(
    HidingLabel,
    stored: String,
    encode: |label: &HidingLabel| serde_json::json!(label).to_string(),
    decode: |json: String| serde_json::from_str(&json)
);
column!(
    Inactive,
    stored: String,
    encode: Inactive::to_string,
    decode: |word: String| Ok::<_, BoxDynError>(Inactive::from_word(&word))
);

/// Encodes items as a JSON array for SQLite's `json_each`, so that one statement can handle many rows.
pub fn json_list<T: Into<serde_json::Value>>(items: impl IntoIterator<Item = T>) -> String {
    serde_json::Value::from_iter(items).to_string()
}

/// Like [`json_list`], for CIDs. They are hex-encoded, so the SQL must read them with `unhex(value)`.
pub fn cid_list<'a>(cids: impl IntoIterator<Item = &'a Cid>) -> String {
    let encoded = cids.into_iter().map(|cid| hex::encode(cid.to_bytes()));
    json_list(encoded)
}

/// Converts to SQLite's signed integer. A number above [`MAX_STORED_NUMBER`] is stored as that.
pub fn signed(number: u64) -> i64 {
    number.min(MAX_STORED_NUMBER).cast_signed()
}

impl FromRow<'_, SqliteRow> for SiteName {
    fn from_row(row: &SqliteRow) -> sqlx::Result<Self> {
        Ok(Self {
            did: row.try_get("did")?,
            rkey: row.try_get("rkey")?,
        })
    }
}
