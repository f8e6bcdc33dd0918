-- The tables of mirror.db, as the files in migrations/ leave them.
--
-- This file is for reading, and wisp-mirror never runs it. It is generated from a new database and from
-- src/data/store/schema_notes.txt. To renew it, run `REGENERATE=1 cargo test --lib schema`.
--
-- The notes use the glossary of docs/architecture.md, and these conventions:
--
-- * A date is in milliseconds since the Unix epoch.
-- * A steady time is on the same scale, but from a clock that does not jump while a process runs.
-- * A size is in bytes, a CID is 36 bytes of binary, and a column that says "whether" is 0 or 1.
-- * "Ledger" marks a copy of something in the files of blobs/0-versions/ and blobs/0-decisions/. A database that is
--   lost gets those values back from the files. Everything else is worked out again, or fetched from the network.


-- What the last `run` or `sync` was asked to follow. The whole network is the one row ('*', '*'). Ledger.
CREATE TABLE targets (
    -- The account, or '*' for all.
    did TEXT NOT NULL,
    -- The site's name, or '*' for all of the account's sites.
    rkey TEXT NOT NULL,
    PRIMARY KEY (did, rkey)
) STRICT, WITHOUT ROWID;


-- What each handle that was given as a target last resolved to, for a start without DNS. Ledger.
CREATE TABLE target_handles (
    -- The handle.
    handle TEXT PRIMARY KEY,
    -- The account that had it.
    did TEXT NOT NULL
) STRICT, WITHOUT ROWID;


-- The --exclude patterns of the last `run` or `sync`. Ledger.
CREATE TABLE exclusions (
    -- A GLOB on ACCOUNT/SITE, where ACCOUNT is a DID or a handle.
    pattern TEXT PRIMARY KEY
) STRICT, WITHOUT ROWID;


-- The host names of the last `run` or `sync`: the base domain, and the operator's own domains. Ledger.
CREATE TABLE hostnames (
    -- The domain.
    name TEXT NOT NULL,
    -- The account of the site that the domain serves. NULL for the base domain.
    did TEXT,
    -- That site's name. NULL for the base domain.
    rkey TEXT
) STRICT;


-- How far each stream of events has been read. A running daemon has later values in memory.
CREATE TABLE cursors (
    -- The stream's address. A position means nothing to another server.
    url TEXT PRIMARY KEY,
    -- Every event up to this number has been dealt with.
    seq INTEGER NOT NULL,
    -- The date at which that position was reached, which may be before it was saved.
    saved_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;


-- Every account that the mirror follows or has content of. It is also the queue of resyncs.
CREATE TABLE accounts (
    -- Never used again for another account.
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    -- The account's permanent name.
    did TEXT NOT NULL UNIQUE,
    -- Whether the targets cover it, or a followed site or one of that site's versions draws on it. Only a followed
    -- account is resynced.
    followed INTEGER NOT NULL DEFAULT 1,
    -- The JSON of its DID document, as last fetched. NULL until then.
    document BLOB,
    -- Its handle, while that resolves back to the account, or did until lookups recently began to fail. Otherwise NULL.
    -- Ledger.
    handle TEXT UNIQUE,
    -- The date since which the handle could not be checked. NULL if it is not in doubt.
    handle_doubted_at INTEGER,
    -- The last status from the relay or Jetstream, such as 'throttled'. NULL means active. By itself it hides nothing.
    relay_status TEXT,
    -- Why its own PDS calls it inactive, such as 'deactivated'. That hides it. NULL means active. Ledger.
    pds_status TEXT,
    -- The revision of the commit that its listing belongs to. NULL if it has no listing, and then so are the next three
    -- columns.
    rev TEXT,
    -- The CID of the root of the tree of records that the commit signs.
    root BLOB,
    -- The signed commit, in DAG-CBOR.
    commit_block BLOB,
    -- The JSON of the DID document that the commit was verified against. It may be older than `document`.
    commit_document BLOB,
    -- The steady time at which its wisp records last changed, or 0. Settling counts from this.
    wrote_at INTEGER NOT NULL DEFAULT 0,
    -- The steady time at which its last successful resync started, or 0.
    listed_at INTEGER NOT NULL DEFAULT 0,
    -- The steady time at which to resync it, where 0 means at once. NULL if it is not queued. Starting a resync clears
    -- this.
    due_at INTEGER,
    -- Whether a resync is under way.
    running INTEGER NOT NULL DEFAULT 0,
    -- How many resyncs in a row have failed, or have asked to be repeated.
    attempts INTEGER NOT NULL DEFAULT 0,
    -- Why its last resync failed. NULL if it did not.
    error TEXT,
    -- The date since which `pds_status` has been 'deleted', or NULL. --keep-deleted counts from this. Ledger.
    deleted_at INTEGER,
    -- How many of its sites have a `quota_size`. Triggers on `sites` keep this up to date.
    used_sites INTEGER NOT NULL DEFAULT 0,
    -- The sum of its sites' `quota_size`, for --max-account-size. The same triggers keep it.
    used_bytes INTEGER NOT NULL DEFAULT 0,
    -- Who reported a takedown that has not been lifted: 'relay' or 'jetstream'. That hides the account. NULL if there
    -- is none. Ledger.
    takedown TEXT,
    -- The inactive status that an event reported, until the PDS confirms or denies it. Otherwise NULL. Ledger, while it
    -- hides the account.
    event_status TEXT,
    -- Whether `event_status` hides the account, because its PDS has not answered. Ledger.
    is_hidden_by_event INTEGER NOT NULL DEFAULT 0,
    -- How many #account events have arrived. It shows whether one came while a request was under way, so that the older
    -- answer cannot overrule it.
    event_count INTEGER NOT NULL DEFAULT 0,
    -- Why the stream may not carry its commits, so that the daemon polls its PDS. NULL if it is not polled.
    poll_reason TEXT,
    -- Why the handle that its DID document claims could not be confirmed, or NULL.
    handle_error TEXT,
    -- Whether `error` is a fault of this machine, such as a full disk. It means nothing without `error`.
    error_is_local INTEGER NOT NULL DEFAULT 0,
    -- The handle that its DID document claims, confirmed or not. It lets a pattern apply before the handle has been
    -- looked up. NULL if none is known. Ledger.
    claimed_handle TEXT,
    -- Whether its audit log has been fetched since `document` last changed. The log itself is only in its identity file
    -- and in `decisions`.
    has_current_log INTEGER NOT NULL DEFAULT 0
) STRICT;

-- Finds the next resync.
CREATE INDEX accounts_due ON accounts (running, due_at) WHERE due_at IS NOT NULL;

-- Finds the resyncs that are under way.
CREATE INDEX accounts_running ON accounts (id) WHERE running;

-- Finds the accounts to poll.
CREATE INDEX accounts_polled ON accounts (id) WHERE poll_reason IS NOT NULL;

-- Finds the accounts whose audit log may have to be fetched.
CREATE INDEX accounts_lacking_a_log ON accounts (id) WHERE NOT has_current_log;


-- The wisp records in each account's listing. A key that is not here does not exist at the account's `rev`.
CREATE TABLE records (
    -- The account.
    account_id INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
    -- COLLECTION/RKEY, such as 'place.wisp.fs/blog'.
    key TEXT NOT NULL,
    -- The CID of the record's content, which is in `blocks`.
    cid BLOB NOT NULL,
    -- The steady time at which the record last changed: the account's `wrote_at` as of then. The order of these times
    -- shows a deploy that is not finished.
    seen_at INTEGER NOT NULL,
    PRIMARY KEY (account_id, key)
) STRICT, WITHOUT ROWID;


-- The content of each listing: the records, and the tree nodes that prove them under the account's commit. This has
-- nothing to do with the operator's blocks, which are in `blocked`.
CREATE TABLE blocks (
    -- The account.
    account_id INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
    -- Whether this is a tree node. Otherwise it is a record.
    is_node INTEGER NOT NULL,
    -- The CID of `data`.
    cid BLOB NOT NULL,
    -- The block, in DAG-CBOR.
    data BLOB NOT NULL,
    UNIQUE (account_id, is_node, cid)
) STRICT;


-- Every site that is or was mirrored. It is also the queue of builds. Only src/data/store/site_state/ changes it.
CREATE TABLE sites (
    -- Never used again for another site.
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    -- Its account.
    did TEXT NOT NULL REFERENCES accounts (did),
    -- Its name, which is the record key of its manifest.
    rkey TEXT NOT NULL,
    -- Whether the targets cover it. Otherwise it stays as it is, and is not updated.
    followed INTEGER NOT NULL DEFAULT 1,
    -- The date at which its manifest was found to be gone. NULL if it is not deleted. Ledger.
    deleted_at INTEGER,
    -- Its last good version, or the pinned one. A hidden site keeps this. NULL if it has none to serve, as before its
    -- first build or after its deletion. It follows from the ledger.
    version_id INTEGER REFERENCES versions,
    -- The mtime, in seconds, of the directory that was last written for it, or 0. Each of a site's directories has its
    -- own, so one `stat` shows whether the disk is behind.
    mtime INTEGER NOT NULL DEFAULT 0,
    -- Whether it has a directory in sites/.
    served INTEGER NOT NULL DEFAULT 0,
    -- Whether its records, or what hides it, may have changed since it was last brought up to date.
    needs_build INTEGER NOT NULL DEFAULT 1,
    -- The size that the version being built has reserved of the account's quota. 0 if there is no reservation, and
    -- otherwise at least 1.
    reserved_size INTEGER NOT NULL DEFAULT 0,
    -- The steady time at which to build it, where 0 means at once. NULL if it is not queued. Starting a build clears
    -- this, so a value beside `running` means that the build is superseded.
    due_at INTEGER,
    -- Whether a build, or an import, is under way.
    running INTEGER NOT NULL DEFAULT 0,
    -- Whether it is to be queued again when a resync of an account that it uses ends.
    waiting INTEGER NOT NULL DEFAULT 0,
    -- How many builds in a row have failed.
    attempts INTEGER NOT NULL DEFAULT 0,
    -- Why its last build failed, or what it is waiting for. NULL if neither applies.
    error TEXT,
    -- How many versions it has been promised: --keep-versions. Ledger.
    keep_versions INTEGER NOT NULL DEFAULT 10,
    -- For how many milliseconds its versions are kept after its deletion: --keep-deleted. The largest integer means for
    -- ever. Ledger.
    keep_deleted INTEGER NOT NULL DEFAULT 9223372036854775807,
    -- Whether its promise was made by a run with named targets. That outranks a later run over the whole network, and
    -- --max-total-size removes none of its versions. Ledger.
    was_named INTEGER NOT NULL DEFAULT 0,
    -- Whether its next build must hash the served files, instead of trusting their size and mtime.
    needs_hashing INTEGER NOT NULL DEFAULT 0,
    -- The size that its last good version counts for against --max-account-size. It can exceed the size of the files,
    -- since blobs, records and empty files take room too.
    cost INTEGER NOT NULL DEFAULT 0,
    -- The size that the site counts for: the larger of its last good version and its reservation. It is 0 only if there
    -- is neither.
    quota_size INTEGER AS (max(iif(version_id IS NULL, 0, max(cost, 1)), reserved_size)),
    -- Whether `error` is a fault of this machine, such as a full disk. It means nothing without `error`.
    error_is_local INTEGER NOT NULL DEFAULT 0,
    -- The size of its gzip copies. If this is 0, it has no directory in gzip/sites/.
    gzip_size INTEGER NOT NULL DEFAULT 0,
    -- The --exclude pattern that hides it, or NULL.
    excluded_by TEXT,
    -- The size of its files and their gzip copies together, for --max-total-size.
    files_size INTEGER NOT NULL DEFAULT 0,
    -- The `mtime` as of its last row in `changes`. 0 if that was a withdrawal, or if there is none.
    announced_mtime INTEGER NOT NULL DEFAULT 0,
    -- The number of the version that was last published, which a withdrawal in `changes` names too. NULL if none was.
    announced_version INTEGER,
    -- Whether the operator has pinned `version_id`. Newer versions are then kept, but not served. Ledger.
    pinned INTEGER NOT NULL DEFAULT 0,
    -- The fingerprint of the rules of the directory that was last written for it. NULL if that has none.
    served_rules BLOB,
    -- For how many days on which it changed it keeps the day's last version: --keep-daily. Ledger.
    keep_daily INTEGER NOT NULL DEFAULT 0,
    -- The highest version number that it had when it was last deleted, or 0. Its author has taken those versions back,
    -- so they cannot be browsed even if the name is used again. Ledger.
    retracted_up_to INTEGER NOT NULL DEFAULT 0,
    -- Rises when it is erased, or when its time as a deleted site runs out. Every version of an earlier epoch is gone,
    -- even if its file is still there. Ledger.
    epoch INTEGER NOT NULL DEFAULT 0,
    -- Whether `purge` or `forget` has asked for it to be erased, and its versions are not gone yet. Ledger.
    is_erasing INTEGER NOT NULL DEFAULT 0,
    -- For how many milliseconds a version is kept after it is replaced: --keep-within. Ledger.
    keep_within INTEGER NOT NULL DEFAULT 0,
    UNIQUE (did, rkey)
) STRICT;

-- Finds the next build.
CREATE INDEX sites_due ON sites (running, due_at) WHERE due_at IS NOT NULL;

-- Finds the builds that are under way.
CREATE INDEX sites_running ON sites (id) WHERE running;

-- Finds the site whose last good version a version is.
CREATE INDEX sites_by_version ON sites (version_id);

-- Finds the named sites that need a build.
CREATE INDEX sites_named_and_stale ON sites (id) WHERE was_named AND needs_build;

-- Finds the erasures that are not finished.
CREATE INDEX sites_being_erased ON sites (id) WHERE is_erasing;

-- Keeps the account's `used_sites` and `used_bytes` right when a site's `quota_size` changes.
CREATE TRIGGER recharge AFTER UPDATE OF version_id, cost, reserved_size ON sites
WHEN NEW.quota_size <> OLD.quota_size
BEGIN
    UPDATE accounts
    SET used_sites = used_sites + (NEW.quota_size > 0) - (OLD.quota_size > 0),
        used_bytes = used_bytes + NEW.quota_size - OLD.quota_size
    WHERE did = NEW.did;
END;

-- Takes a deleted row out of the account's `used_sites` and `used_bytes`.
CREATE TRIGGER discharge AFTER DELETE ON sites
WHEN OLD.quota_size > 0
BEGIN
    UPDATE accounts
    SET used_sites = used_sites - 1,
        used_bytes = used_bytes - OLD.quota_size
    WHERE did = OLD.did;
END;

-- Keeps `totals` right when a site gains, loses or changes its last good version.
CREATE TRIGGER count_files AFTER UPDATE OF version_id, files_size ON sites
BEGIN
    UPDATE totals
    SET files_size = files_size + iif(NEW.version_id IS NULL, 0, NEW.files_size) - iif(OLD.version_id IS NULL, 0,
        OLD.files_size);
END;

-- Takes a deleted row out of `totals`.
CREATE TRIGGER uncount_files AFTER DELETE ON sites
WHEN OLD.version_id IS NOT NULL
BEGIN
    UPDATE totals
    SET files_size = files_size - OLD.files_size;
END;

-- Gives a new site the promise in `retention`.
CREATE TRIGGER give_new_site_retention AFTER INSERT ON sites
BEGIN
    UPDATE sites
    SET (keep_versions, keep_daily, keep_within, keep_deleted, was_named) =
        (SELECT keep_versions, keep_daily, keep_within, keep_deleted, was_named FROM retention)
    WHERE id = NEW.id;
END;


-- Every subfs record that a site's present records include, however indirectly, and whether or not it exists. A change
-- to one of them queues the site.
CREATE TABLE site_subfs (
    -- The site.
    site_id INTEGER NOT NULL REFERENCES sites ON DELETE CASCADE,
    -- The account of the subfs record, which need not be the site's.
    did TEXT NOT NULL,
    -- The key of the subfs record.
    rkey TEXT NOT NULL,
    PRIMARY KEY (site_id, did, rkey)
) STRICT, WITHOUT ROWID;

-- Finds the sites that a changed record or account bears on.
CREATE INDEX site_subfs_by_subject ON site_subfs (did, rkey);


-- The directory that was last written for each site, which need not be served at present. It is derived from one
-- version, less the files of hidden accounts.
CREATE TABLE trees (
    -- The site.
    site_id INTEGER PRIMARY KEY REFERENCES sites ON DELETE CASCADE,
    -- The number of that version. It differs from that of `sites.version_id` while the builder is behind.
    number INTEGER NOT NULL,
    -- A JSON list of the DIDs of the version's accounts that are not left out.
    accounts TEXT NOT NULL,
    -- A JSON list of the build's warnings, which `status` shows.
    warnings TEXT NOT NULL,
    -- The list of its files in DAG-CBOR, and its settings record. Each comes with a hash that shows damage.
    content BLOB NOT NULL
) STRICT;


-- One row of running totals, so that --max-total-size need not read every site. Triggers on `sites` keep it.
CREATE TABLE totals (
    -- The sum of `files_size` over the sites that have a last good version, hidden or not.
    files_size INTEGER NOT NULL
) STRICT;


-- What has happened to the served tree, for --on-change and the operator's page. Old rows are trimmed.
CREATE TABLE changes (
    -- Gives the order of the changes.
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    -- The site's account.
    did TEXT NOT NULL,
    -- The site's name.
    rkey TEXT NOT NULL,
    -- Whether the site was published. Otherwise it was withdrawn.
    is_published INTEGER NOT NULL,
    -- The number of the version that was published or withdrawn. NULL if that is not known.
    version INTEGER,
    -- The date of the change.
    happened_at INTEGER NOT NULL
) STRICT;


-- How far --on-change has read `changes`. There is no row until that option is first used, and then one.
CREATE TABLE hook (
    -- The id of the last change that the hook has taken.
    cursor INTEGER NOT NULL
) STRICT;


-- An index of the kept versions. Each one's files and proofs are only in its file in blobs/0-versions/.
CREATE TABLE versions (
    -- Never used again for another version.
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    -- The site.
    site_id INTEGER NOT NULL REFERENCES sites ON DELETE CASCADE,
    -- Its number among the site's versions, from 1. The number 0 is the site's partial copy, which has what could be
    -- fetched of a version that is not whole. Ledger.
    number INTEGER NOT NULL,
    -- The date at which it was published. Ledger.
    published_at INTEGER NOT NULL,
    -- How many files it has. Ledger.
    files INTEGER NOT NULL,
    -- The size of those files. Ledger.
    size INTEGER NOT NULL,
    -- Whether it came from an archive, and the account's PDS has not confirmed it since. The ledger says only that it
    -- came from an archive.
    imported INTEGER NOT NULL DEFAULT 0,
    -- Whether it came from an archive whose mirror was not serving it. It is then not served until it is confirmed.
    -- Ledger.
    is_withdrawn INTEGER NOT NULL DEFAULT 0,
    -- The date at which it was replaced, where the date of the next kept version does not tell. Otherwise NULL. Ledger.
    replaced_at INTEGER,
    UNIQUE (site_id, number)
) STRICT;

-- Counts a new version as a change for every backup.
CREATE TRIGGER back_up_new_version AFTER INSERT ON versions
BEGIN
    UPDATE backups
    SET changes = changes + 1,
        behind_since = coalesce(behind_since, unixepoch() * 1000);
END;

-- Counts a version whose file has been written again likewise, such as a partial copy.
CREATE TRIGGER back_up_replaced_version AFTER UPDATE OF published_at ON versions
BEGIN
    UPDATE backups
    SET changes = changes + 1,
        behind_since = coalesce(behind_since, unixepoch() * 1000);
END;


-- The accounts that each version draws on, its own included. Ledger.
CREATE TABLE version_accounts (
    -- The version.
    version_id INTEGER NOT NULL REFERENCES versions ON DELETE CASCADE,
    -- An account whose records it uses.
    did TEXT NOT NULL,
    PRIMARY KEY (version_id, did)
) STRICT, WITHOUT ROWID;

-- Finds the versions that have files of an account.
CREATE INDEX version_accounts_by_did ON version_accounts (did);


-- Which blobs the kept versions need. A row stands for an unbroken run of a site's versions that use a blob, so a
-- change to one file writes two rows however large the site is. Ledger.
CREATE TABLE blob_uses (
    -- The site.
    site_id INTEGER NOT NULL REFERENCES sites ON DELETE CASCADE,
    -- The blob's CID.
    cid BLOB NOT NULL,
    -- The number of the first version of the run.
    first INTEGER NOT NULL,
    -- The number of the last one. NULL while the newest version uses the blob.
    last INTEGER,
    PRIMARY KEY (site_id, cid, first)
) STRICT, WITHOUT ROWID;

-- Finds whether anything uses a blob.
CREATE INDEX blob_uses_by_cid ON blob_uses (cid);

-- Proposes a blob for removal when it loses a use.
CREATE TRIGGER release_used_blob AFTER DELETE ON blob_uses
BEGIN
    INSERT OR IGNORE INTO released_blobs VALUES (OLD.cid);
END;


-- The blobs of each version that is being built, apart from those of the site's newest version. Garbage collection
-- leaves them alone.
CREATE TABLE reserved_blobs (
    -- The site.
    site_id INTEGER NOT NULL REFERENCES sites ON DELETE CASCADE,
    -- The blob's CID.
    cid BLOB NOT NULL,
    PRIMARY KEY (site_id, cid)
) STRICT, WITHOUT ROWID;

-- Finds whether a blob is reserved. Despite its name, this has nothing to do with the operator's pins.
CREATE INDEX pinned_blobs_by_cid ON reserved_blobs (cid);

-- Proposes a blob for removal when a reservation ends and no version uses it. This has nothing to do with pins either.
CREATE TRIGGER release_pinned_blob AFTER DELETE ON reserved_blobs
WHEN NOT EXISTS (SELECT 1 FROM blob_uses WHERE cid = OLD.cid)
BEGIN
    INSERT OR IGNORE INTO released_blobs VALUES (OLD.cid);
END;


-- The blobs that may have lost their last use. This only proposes them: garbage collection removes a blob only if no
-- version's file lists it.
CREATE TABLE released_blobs (
    -- The blob's CID.
    cid BLOB PRIMARY KEY
) STRICT, WITHOUT ROWID;


-- The files of versions that have expired or been erased, and may still be on the disk. Each is removed only if its
-- site's decisions agree that it is gone.
CREATE TABLE released_versions (
    -- The name of the version's file.
    name TEXT PRIMARY KEY
) STRICT, WITHOUT ROWID;


-- One row, with what a new site is promised. The columns are those of the same names in `sites`. Ledger.
CREATE TABLE retention (
    -- A number of versions.
    keep_versions INTEGER NOT NULL,
    -- Milliseconds after the site's deletion.
    keep_deleted INTEGER NOT NULL,
    -- Whether the last `run` or `sync` had named targets.
    was_named INTEGER NOT NULL,
    -- A number of days on which the site changed.
    keep_daily INTEGER NOT NULL DEFAULT 0,
    -- Milliseconds after a version is replaced.
    keep_within INTEGER NOT NULL DEFAULT 0
) STRICT;


-- One row, so that history does not expire by this machine's clock alone, even in a command that has no network.
CREATE TABLE network_time (
    -- The last saved date that a server has given, or 0.
    confirmed_at INTEGER NOT NULL
) STRICT;


-- A copy of each file in blobs/0-decisions/. Either stands in for the other if that is older, damaged or lost.
CREATE TABLE decisions (
    -- The file's path in that directory: 'mirror', or one in accounts/, identities/ or sites/.
    name TEXT PRIMARY KEY,
    -- The file's bytes. docs/history-format.md describes them.
    content BLOB NOT NULL
) STRICT;

-- Counts a new file of decisions likewise. The file about the backups themselves does not count, since every round that
-- copies anything writes it.
CREATE TRIGGER back_up_new_decisions AFTER INSERT ON decisions
WHEN NEW.name <> 'backups'
BEGIN
    UPDATE backups
    SET changes = changes + 1,
        behind_since = coalesce(behind_since, unixepoch() * 1000);
END;

-- Counts a changed file of decisions likewise.
CREATE TRIGGER back_up_changed_decisions AFTER UPDATE ON decisions
WHEN NEW.name <> 'backups'
BEGIN
    UPDATE backups
    SET changes = changes + 1,
        behind_since = coalesce(behind_since, unixepoch() * 1000);
END;


-- The accounts and sites that the operator has blocked. Ledger.
CREATE TABLE blocked (
    -- The account, which need not have a row in `accounts`.
    did TEXT NOT NULL,
    -- The site's name, or '*' for the whole account.
    rkey TEXT NOT NULL,
    PRIMARY KEY (did, rkey)
) STRICT, WITHOUT ROWID;


-- The labelers of the last `run` or `sync`.
CREATE TABLE labelers (
    -- The labeler. Ledger.
    did TEXT PRIMARY KEY,
    -- A JSON list of the values of --hide-label. Only labels with these values are stored. Ledger.
    hidden_values TEXT NOT NULL,
    -- The position that has been reached in its stream. A new value of --hide-label sets it back to 0.
    cursor INTEGER NOT NULL DEFAULT 0,
    -- Whether its history has been read to the end since then.
    has_caught_up INTEGER NOT NULL DEFAULT 0,
    -- Why it cannot be followed at present, or NULL.
    error TEXT
) STRICT, WITHOUT ROWID;


-- The latest label for each subject, labeler and value. A negation is kept too, so that a replayed older label cannot
-- win. Ledger, but only for the accounts of which the mirror could hold content.
CREATE TABLE labels (
    -- The labelled account, which need not have a row in `accounts`.
    did TEXT NOT NULL,
    -- The labelled site's name, or '*' for the whole account.
    rkey TEXT NOT NULL,
    -- The labeler that signed it.
    labeler TEXT NOT NULL REFERENCES labelers ON DELETE CASCADE,
    -- Its value, such as '!takedown'.
    value TEXT NOT NULL,
    -- The date that the labeler gave it.
    created_at INTEGER NOT NULL,
    -- The date at which it expires. NULL if it never does.
    expires_at INTEGER,
    -- Whether it hides its subject. A negation and an expired label do not.
    is_active INTEGER NOT NULL,
    PRIMARY KEY (did, rkey, labeler, value)
) STRICT, WITHOUT ROWID;

-- Finds the next label to expire.
CREATE INDEX labels_by_expiry ON labels (expires_at) WHERE is_active AND expires_at IS NOT NULL;


-- The bucket that --publish writes to. There is no row until that option is first used, and then one.
-- docs/bucket-format.md describes the head, the catalog and the objects.
CREATE TABLE bucket (
    -- The bucket and the prefix in it. Ledger.
    url TEXT NOT NULL,
    -- The address of the object store. Ledger.
    endpoint TEXT NOT NULL,
    -- This mirror's random name, by which it knows a head for its own. Ledger.
    writer TEXT NOT NULL,
    -- Whether the last `run` or `sync` had --publish. Ledger.
    is_active INTEGER NOT NULL DEFAULT 1,
    -- The generation of the last head that this mirror has tried to write. A head with a higher one is from a copy of
    -- this mirror. Ledger.
    generation INTEGER NOT NULL DEFAULT 0,
    -- The hash of what the head is known to list. NULL if the head must be written.
    listing_hash TEXT,
    -- Why publishing is failing, or NULL.
    error TEXT,
    -- Whether the next head may replace one that is damaged, or that a copy of this mirror has written.
    is_repairing INTEGER NOT NULL DEFAULT 0,
    -- How many erasures are waiting for their objects to be deleted.
    purges INTEGER NOT NULL DEFAULT 0,
    -- Whether the other bucket tables may not describe this bucket, because the address has changed or the database has
    -- missed a head.
    has_moved INTEGER NOT NULL DEFAULT 0
) STRICT;


-- Each site's last version whose objects are all in the bucket. What remains to upload is the served sites whose mtime
-- differs from the one here.
CREATE TABLE bucket_sites (
    -- The site's account.
    did TEXT NOT NULL,
    -- The site's name.
    rkey TEXT NOT NULL,
    -- The `sites.mtime` of the directory that was uploaded. 0 has the site uploaded again.
    mtime INTEGER NOT NULL,
    -- The number of the version. 0 if the row was made from the bucket's own catalog.
    number INTEGER NOT NULL,
    -- The hash of the version's object in the bucket.
    version TEXT NOT NULL,
    -- The size of its files.
    size INTEGER NOT NULL,
    -- The date at which the version was published.
    published_at INTEGER NOT NULL,
    -- Whether a head that lists this version has been written.
    is_listed INTEGER NOT NULL DEFAULT 0,
    -- A JSON list of the DIDs of the other accounts whose files it has.
    contributors TEXT NOT NULL DEFAULT '[]',
    PRIMARY KEY (did, rkey)
) STRICT, WITHOUT ROWID;


-- Every object that may be in the bucket, apart from the head. An object gets its row before it is uploaded, so that a
-- crash leaves none that we do not know of.
CREATE TABLE bucket_objects (
    -- Its key under the prefix.
    key TEXT PRIMARY KEY,
    -- A JSON list of the hashes of its chunks, which is empty if it has only one. NULL if it does not count as
    -- uploaded.
    chunks TEXT,
    -- How many rows of `bucket_uses` name it. Triggers on that table keep this up to date.
    uses INTEGER NOT NULL DEFAULT 0,
    -- The date since which the head has not led to it. It is deleted when a grace period has passed. NULL while it is
    -- used, or the head may still lead to it.
    unused_since INTEGER
) STRICT, WITHOUT ROWID;

-- Finds the objects to delete.
CREATE INDEX bucket_objects_unused ON bucket_objects (unused_since) WHERE uses = 0;


-- The objects of each site's uploaded version, and of the one on its way.
CREATE TABLE bucket_uses (
    -- The site's account, or '' for a catalog.
    did TEXT NOT NULL,
    -- The site's name, or '' for a catalog.
    rkey TEXT NOT NULL,
    -- The object's key.
    key TEXT NOT NULL,
    PRIMARY KEY (did, rkey, key)
) STRICT, WITHOUT ROWID;

-- Gives an object its row or one more use, and ends its grace period.
CREATE TRIGGER use_object AFTER INSERT ON bucket_uses
BEGIN
    INSERT INTO bucket_objects (key, uses) VALUES (NEW.key, 1)
    ON CONFLICT DO UPDATE
    SET uses = uses + 1,
        unused_since = NULL;
END;

-- Takes a use from an object.
CREATE TRIGGER release_object AFTER DELETE ON bucket_uses
BEGIN
    UPDATE bucket_objects
    SET uses = uses - 1
    WHERE key = OLD.key;
END;


-- Each site that has rows in `bucket_uses`, so that withdrawn sites can be found without reading those.
CREATE TABLE bucket_users (
    -- The site's account, or '' for the catalogs.
    did TEXT NOT NULL,
    -- The site's name, or '' for the catalogs.
    rkey TEXT NOT NULL,
    PRIMARY KEY (did, rkey)
) STRICT, WITHOUT ROWID;

-- Releases all of a site's objects.
CREATE TRIGGER release_objects AFTER DELETE ON bucket_users
BEGIN
    DELETE FROM bucket_uses
    WHERE did = OLD.did AND rkey = OLD.rkey;
END;


-- How each backup stands. blobs/0-decisions/backups says which ones there are.
CREATE TABLE backups (
    -- Never used again for another backup.
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    -- Its directory, or its bucket and prefix. Ledger.
    location TEXT NOT NULL,
    -- The address of its object store. Empty for a directory and for Amazon S3. Ledger.
    endpoint TEXT NOT NULL,
    -- How many versions and decisions have been written that no round of copying has dealt with.
    changes INTEGER NOT NULL DEFAULT 0,
    -- The date since which it has lacked something. NULL if it lacks nothing.
    behind_since INTEGER,
    -- The date at which it was last found to lack nothing. NULL if this database has not seen that.
    current_at INTEGER,
    -- How many erasures have yet to reach it.
    erasures INTEGER NOT NULL DEFAULT 0,
    -- Why it is not being brought up to date, or NULL.
    error TEXT,
    -- Why what has expired or been erased cannot be removed from it, or NULL.
    removal_error TEXT,
    UNIQUE (location, endpoint)
) STRICT;


-- The versions and decisions that a backup is known to hold. This saves reading them there. A row counts only while the
-- backup's listing shows the same tag.
CREATE TABLE backup_files (
    -- The backup.
    backup_id INTEGER NOT NULL REFERENCES backups ON DELETE CASCADE,
    -- The file's path in blobs/.
    name TEXT NOT NULL,
    -- A hash of what the backup's listing says of the file, which changes when the file does.
    tag INTEGER NOT NULL,
    -- Which of our files it is a copy of: that file's mtime in nanoseconds, or 0 for a numbered version. NULL for a
    -- version that is gone, and whose blobs have been put in `backup_loose_blobs`.
    stamp INTEGER,
    PRIMARY KEY (backup_id, name)
) STRICT, WITHOUT ROWID;


-- The blobs in a backup that no version there may list: those on their way, and those of versions that are gone. No
-- other blob is ever removed from a backup.
CREATE TABLE backup_loose_blobs (
    -- The backup.
    backup_id INTEGER NOT NULL REFERENCES backups ON DELETE CASCADE,
    -- The blob's CID.
    cid BLOB NOT NULL,
    PRIMARY KEY (backup_id, cid)
) STRICT, WITHOUT ROWID;
