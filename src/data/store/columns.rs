//! Converts validated types, such as DIDs and CIDs, to and from SQLite columns. Reading a value validates it again.

use sqlx::encode::IsNull;
use sqlx::error::BoxDynError;
use sqlx::sqlite::{SqliteRow, SqliteTypeInfo, SqliteValueRef};
use sqlx::{Database, Decode, Encode, FromRow, Row, Sqlite, Type};

use crate::atproto::{Cid, Did, Handle, Inactive, Rev, Rkey};
use crate::clock::Steady;
use crate::data::desired::HidingLabel;
use crate::wisp::SiteName;

macro_rules! column {
    ($name:ty, $stored:ty, $to:expr, $from:expr) => {
        impl Type<Sqlite> for $name {
            fn type_info() -> SqliteTypeInfo {
                <$stored as Type<Sqlite>>::type_info()
            }
        }

        impl Encode<'_, Sqlite> for $name {
            fn encode_by_ref(&self, buffer: &mut <Sqlite as Database>::ArgumentBuffer) -> Result<IsNull, BoxDynError> {
                <$stored as Encode<Sqlite>>::encode($to(self), buffer)
            }
        }

        impl<'r> Decode<'r, Sqlite> for $name {
            fn decode(value: SqliteValueRef<'r>) -> Result<Self, BoxDynError> {
                $from(<$stored as Decode<Sqlite>>::decode(value)?).map_err(Into::into)
            }
        }
    };
}

column!(Did, String, Did::to_string, Did::try_from);
column!(Handle, String, Handle::to_string, Handle::try_from);
column!(Rkey, String, Rkey::to_string, Rkey::try_from);
column!(Rev, String, Rev::to_string, Rev::try_from);
column!(Cid, Vec<u8>, |cid: &Cid| cid.to_bytes().to_vec(), |bytes: Vec<u8>| {
    Cid::from_bytes(&bytes)
});
column!(Steady, i64, |time: &Steady| time.0, |millis: i64| Ok::<_, BoxDynError>(
    Steady(millis)
));
column!(
    HidingLabel,
    String,
    |label| serde_json::json!(label).to_string(),
    |json: String| serde_json::from_str(&json)
);
column!(
    Inactive,
    String,
    Inactive::to_string,
    |word: String| Ok::<_, BoxDynError>(Inactive::from_word(&word))
);

/// Encodes items as a JSON array for SQLite's `json_each`, so that one statement can handle many rows.
pub fn json_list<T: Into<serde_json::Value>>(items: impl IntoIterator<Item = T>) -> String {
    serde_json::Value::from_iter(items).to_string()
}

/// Like [`json_list`], for CIDs. They are hex-encoded, so the SQL must read them with `unhex(value)`.
pub fn cid_list<'a>(cids: impl IntoIterator<Item = &'a Cid>) -> String {
    json_list(cids.into_iter().map(|cid| hex::encode(cid.to_bytes())))
}

/// Converts to SQLite's signed integer. The value is capped far below `i64::MAX`, so that sums cannot overflow either.
pub fn signed(number: u64) -> i64 {
    number.min(1 << 48).cast_signed()
}

impl FromRow<'_, SqliteRow> for SiteName {
    fn from_row(row: &SqliteRow) -> sqlx::Result<Self> {
        Ok(Self {
            did: row.try_get("did")?,
            rkey: row.try_get("rkey")?,
        })
    }
}
