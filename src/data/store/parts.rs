//! The parts of the store. Each is a handle to the same database, and offers the calls for one job.
//!
//! A loop holds only the parts that it uses, so its fields show what it can read and change. A part's methods are
//! in the files that hold its SQL. Cloning a part is cheap.

use std::sync::Arc;

use super::{Announcements, Database, Result, Snapshot};
use crate::data::ledger::Ledger;

/// Every part of the store. Whoever starts a loop or a command hands on the parts that it needs.
pub struct Store {
    /// Opening, closing and checking the database as a whole.
    pub database: Arc<Database>,
    pub ledger: Ledger,
    pub announcements: Announcements,
    pub accounts: Accounts,
    pub backups: Backups,
    pub builds: Builds,
    pub changes: ChangeLog,
    pub controls: Controls,
    pub cursors: Cursors,
    pub erasures: Erasures,
    pub imports: Imports,
    pub labels: Labels,
    pub queues: Queues,
    pub repairs: Repairs,
    pub reports: Reports,
    pub serving: Serving,
    pub space: Space,
    pub targets: Targets,
    pub uploads: Uploads,
}

impl Store {
    pub fn new(database: Database) -> Self {
        let database = Arc::new(database);
        Self {
            ledger: database.ledger.clone(),
            announcements: database.announcements.clone(),
            accounts: Accounts::of(&database),
            backups: Backups::of(&database),
            builds: Builds::of(&database),
            changes: ChangeLog::of(&database),
            controls: Controls::of(&database),
            cursors: Cursors::of(&database),
            erasures: Erasures::of(&database),
            imports: Imports::of(&database),
            labels: Labels::of(&database),
            queues: Queues::of(&database),
            repairs: Repairs::of(&database),
            reports: Reports::of(&database),
            serving: Serving::of(&database),
            space: Space::of(&database),
            targets: Targets::of(&database),
            uploads: Uploads::of(&database),
            database,
        }
    }

    /// Starts a read transaction, which sees the records and the versions as of one moment.
    pub async fn snapshot(&self) -> Result<Snapshot> {
        self.database.snapshot().await
    }
}

/// Declares each part as a struct whose only field is the database.
macro_rules! parts {
    ($($(#[$documentation:meta])* $name:ident;)*) => {$(
        $(#[$documentation])*
        #[derive(Clone)]
        pub struct $name {
            pub(super) database: Arc<Database>,
        }

        impl $name {
            fn of(database: &Arc<Database>) -> Self {
                Self { database: database.clone() }
            }
        }
    )*};
}

parts! {
    /// Each account's identity, status and listing, and when it is next resynced.
    Accounts;
    /// Which backups there are, how far behind each is, and what it is known to hold.
    Backups;
    /// What a build reads about its site, and records while it runs.
    Builds;
    /// The log of changes to the served tree, and how far `--on-change` has read it.
    ChangeLog;
    /// The operator's blocks and pins.
    Controls;
    /// The position in each stream.
    Cursors;
    /// The steps of `purge` and `forget`.
    Erasures;
    /// The rows that `import` creates, and what forbids it to.
    Imports;
    /// The labelers, and those of their labels that hide something.
    Labels;
    /// The accounts to resync and the sites to build.
    Queues;
    /// What `verify --repair` queues or indexes again.
    Repairs;
    /// What `status`, the metrics and the operator's page show. It only reads.
    Reports;
    /// Which sites are served, and under which host names.
    Serving;
    /// What garbage collection and `--max-total-size` count and remove.
    Space;
    /// Which accounts and sites the mirror follows.
    Targets;
    /// What is in the bucket, and what is still to be uploaded or deleted.
    Uploads;
}
