//! The SQLite database. All SQL is in this module, and `schema.sql` at the top of the repository explains each table.
//!
//! The database holds the accounts' records, the work queues, and an index of the ledger. None of it is the only copy
//! of anything: `decided` writes each decision to the ledger first, and `catch_up` fills the index from there.
//!
//! # Three rules
//!
//! - **A caller holds only the parts that it uses.** A [`Store`] is a set of parts, such as [`Accounts`] and
//!   [`Uploads`], which are all handles to one [`Database`]. `parts` declares them. The other files are arranged by
//!   subject, and each adds its methods to the parts that need them.
//! - **Only `site_state` changes a row of `sites`.** To have a site built again, call `requeue` with the reason.
//! - **Every statement is written in `sql!`.** That lists it for a test, which prepares it against the schema.
//!
//! # The files
//!
//! | The database itself | |
//! |---|---|
//! | `database` | the connections, and the write transaction |
//! | `open`, `read_only`, `original` | the writer's lock, the migrations, and the ways to open the database |
//! | `recovery`, `catch_up`, `upgrade` | what a writer does at its start to make the database agree with the ledger |
//! | `soundness` | the checks and repairs of `verify` |
//! | `announcements`, `writer_socket` | how a write wakes the loops of this process, and those of the daemon |
//! | `columns`, `ids`, `error` | the types that go into and come out of statements |
//! | `schema` | the test that writes `schema.sql` |
//!
//! | From the network | |
//! |---|---|
//! | `scope`, `exclusions` | which accounts and sites are followed, and which are left out |
//! | `accounts`, `account_status` | an account's row, and whether it is active |
//! | `identities`, `audit_logs` | its DID document, its handle and the history of its keys |
//! | `records` | its listing |
//! | `resyncs`, `cursors` | when it is next checked, and how far each stream has been read |
//!
//! | To the disk | |
//! |---|---|
//! | `queue` | claiming the accounts and the sites that are due |
//! | `sites`, `snapshot` | what a build starts from, and how it ended |
//! | `versions`, `trees` | the version that it adds, and the directory that it serves |
//! | `facts` | what decides whether a site may be served |
//! | `changes`, `serving` | what has happened to the served tree, and what it holds |
//! | `status`, `site_status` | what is reported about all of that |
//!
//! | Decisions and history | |
//! |---|---|
//! | `decided` | how any decision reaches the ledger |
//! | `blocked`, `labels`, `pins` | what hides a site, or holds it at one version |
//! | `history`, `imports` | looking up kept versions, and making rows for imported ones |
//! | `retention`, `expiring`, `erasing` | how long versions are kept, and how they end |
//! | `collection`, `space` | which blobs can go, and how much room is used |
//!
//! | To other places | |
//! |---|---|
//! | `backups`, `backup_files` | how each backup stands, and what it holds |
//! | `bucket`, `bucket_sites`, `bucket_objects` | the bucket's address and its head, the uploaded sites, and their objects |

mod account_status;
mod accounts;
mod announcements;
mod audit_logs;
mod backup_files;
mod backups;
mod blocked;
mod bucket;
mod bucket_objects;
mod bucket_sites;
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
mod identities;
mod ids;
mod imports;
mod labels;
mod open;
mod original;
mod parts;
mod pins;
mod queue;
mod read_only;
mod records;
mod recovery;
mod resyncs;
mod retention;
#[cfg(test)]
mod schema;
mod scope;
mod serving;
mod site_state;
mod site_status;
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
pub use accounts::Account;
pub use announcements::{Announcements, Topic};
pub use backup_files::BackupFile;
pub use backups::{BackupRound, BackupState};
pub use blocked::Block;
pub use bucket::BucketState;
pub use bucket_sites::{PendingUpload, UploadedSite};
pub use changes::TreeChange;
pub use cursors::Cursor;
pub use database::Database;
pub use erasing::Erasure;
pub use error::StoreError;
pub use exclusions::Exclusion;
pub use history::{HiddenContributor, KeptSite, Version};
pub use identities::HandleCheck;
pub use ids::{AccountId, BackupId, ChangeId, SiteId, VersionId};
pub use labels::LabelerState;
pub use open::{DATABASE, LOCK, WriterLock};
pub use parts::{
    Accounts, Backups, Builds, ChangeLog, Controls, Cursors, Erasures, Imports, Labels, Queues, Repairs, Reports,
    Serving, Space, Store, Targets, Uploads,
};
pub use pins::{Fate, PinChange};
pub use queue::{Failure, JobId};
pub use records::Applied;
pub use resyncs::ResyncOutcome;
pub use scope::{Scope, Target};
pub use serving::ServedSite;
pub use site_status::{SiteState, SiteStatus};
pub use sites::{BuildOutcome, Site};
pub use snapshot::Snapshot;
pub use space::Evictable;
pub use status::{AccountNote, DeletedSite};
pub use trees::{BuiltTree, TreeContent};
pub use versions::{Addition, VersionError};

use database::Write;
use error::Result;
use open::Held;
#[cfg(test)]
use open::MIGRATIONS;
use snapshot::RecentNodes;
