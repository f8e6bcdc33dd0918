//! The SQLite database. All SQL lives here; the tables are described in `migrations/`.
//!
//! It holds the accounts' records, the work queues, and an index of the ledger. None of it is the only copy of
//! anything: `decided` writes each decision to the ledger first, and `catch_up` fills the index from there.

mod account_status;
mod accounts;
mod announcements;
mod audit_logs;
mod blocked;
mod bucket;
mod bucket_objects;
mod catch_up;
mod changes;
mod collection;
mod columns;
mod cursors;
mod database;
mod decided;
mod erasing;
mod error;
mod exclusions;
mod expiring;
mod facts;
mod history;
mod ids;
mod imports;
mod labels;
mod open;
mod parts;
mod pins;
mod queue;
mod records;
mod recovery;
mod retention;
mod scope;
mod serving;
mod site_state;
mod sites;
mod snapshot;
mod soundness;
mod space;
mod sql;
mod status;
mod trees;
mod upgrade;
mod versions;
mod writer_socket;

pub use account_status::{AccountStatus, RelayAnswer, Reporter};
pub use accounts::{Account, HandleCheck, ResyncOutcome};
pub use announcements::{Announcements, Topic};
pub use blocked::Block;
pub use bucket::{BucketState, PendingUpload, UploadedSite};
pub use changes::Change;
pub use cursors::Cursor;
pub use database::Database;
pub use erasing::Erasure;
pub use error::StoreError;
pub use exclusions::Exclusion;
pub use history::{HiddenContributor, KeptSite, Version};
pub use ids::{AccountId, ChangeId, SiteId, VersionId};
pub use labels::LabelerState;
pub use open::DATABASE;
pub use parts::{
    Accounts, Builds, ChangeLog, Controls, Cursors, Erasures, Imports, Labels, Queues, Repairs, Reports, Serving,
    Space, Store, Targets, Uploads,
};
pub use pins::{Fate, PinChange};
pub use queue::{Failure, JobId};
pub use records::Applied;
pub use scope::{Scope, Target};
pub use serving::ServedSite;
pub use sites::{BuildOutcome, Site};
pub use snapshot::Snapshot;
pub use space::Evictable;
pub use status::{AccountNote, DeletedSite, SiteState, SiteStatus};
pub use trees::{BuiltTree, TreeContent};
pub use versions::{Addition, VersionError};

use database::Write;
use error::Result;
use open::Held;
#[cfg(test)]
use open::MIGRATIONS;
use snapshot::RecentNodes;
