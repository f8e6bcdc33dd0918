-- Times are milliseconds since the Unix epoch unless they say otherwise. CIDs are 36 bytes.
-- `due_at`, `running` and `attempts` make `accounts` and `sites` the two work queues.

CREATE TABLE accounts (
    id                INTEGER PRIMARY KEY AUTOINCREMENT,
    did               TEXT NOT NULL UNIQUE,
    followed          INTEGER NOT NULL DEFAULT 1,

    document          BLOB,         -- the DID document as last served
    handle            TEXT UNIQUE,  -- only while it resolves both ways
    handle_doubted_at INTEGER,      -- since when the handle could not be checked

    -- Why the account is inactive, or NULL. The relay's word and the PDS's are kept apart.
    relay_status      TEXT,
    relay_status_at   INTEGER NOT NULL DEFAULT 0,
    host_status       TEXT,

    -- The commit at which `records` is complete, and the document whose key signed it.
    rev               TEXT,
    root              BLOB,
    commit_block      BLOB,
    commit_document   BLOB,
    wrote_at          INTEGER NOT NULL DEFAULT 0,  -- the last change to `records`
    listed_at         INTEGER NOT NULL DEFAULT 0,  -- the start of the last good resync

    due_at            INTEGER,
    running           INTEGER NOT NULL DEFAULT 0,
    attempts          INTEGER NOT NULL DEFAULT 0,
    paid_off_at       INTEGER NOT NULL DEFAULT 0,  -- a leaky bucket for resyncs that events ask for
    error             TEXT
) STRICT;
CREATE INDEX accounts_due ON accounts (running, due_at) WHERE due_at IS NOT NULL;
CREATE INDEX accounts_running ON accounts (id) WHERE running;

CREATE VIEW hidden_accounts AS
SELECT did, 'the account is ' || coalesce(host_status, relay_status || ', says the relay') AS reason
FROM accounts WHERE host_status IS NOT NULL OR relay_status IS NOT NULL;

CREATE TABLE records (
    account_id INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
    key        TEXT NOT NULL,     -- collection/rkey
    cid        BLOB NOT NULL,
    seen_at    INTEGER NOT NULL,  -- the account's `wrote_at` when this changed
    PRIMARY KEY (account_id, key)
) STRICT, WITHOUT ROWID;

-- The records' content, and the tree nodes that prove them under the account's commit.
CREATE TABLE blocks (
    account_id INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
    is_node    INTEGER NOT NULL,
    cid        BLOB NOT NULL,
    data       BLOB NOT NULL,
    UNIQUE (account_id, is_node, cid)
) STRICT;

-- What the last `run` or `sync` was asked to follow. '*' stands for all.
CREATE TABLE targets (
    did  TEXT NOT NULL,
    rkey TEXT NOT NULL,
    PRIMARY KEY (did, rkey)
) STRICT, WITHOUT ROWID;

-- What each handle given as a target last resolved to, for a start without DNS.
CREATE TABLE target_handles (
    handle TEXT PRIMARY KEY,
    did    TEXT NOT NULL
) STRICT, WITHOUT ROWID;

CREATE TABLE sites (
    id          INTEGER PRIMARY KEY AUTOINCREMENT,
    did         TEXT NOT NULL REFERENCES accounts (did),
    rkey        TEXT NOT NULL,
    followed    INTEGER NOT NULL DEFAULT 1,
    deleted_at  INTEGER,

    version_id  INTEGER REFERENCES versions,  -- the last good version; NULL once deleted
    stamp       INTEGER NOT NULL DEFAULT 0,   -- in seconds: the mtime of that version's directory
    served      INTEGER NOT NULL DEFAULT 0,   -- whether that directory is in sites/
    stale       INTEGER NOT NULL DEFAULT 1,   -- whether the records have changed since
    pinned_size INTEGER NOT NULL DEFAULT 0,   -- the size claimed by the version under way

    due_at      INTEGER,
    running     INTEGER NOT NULL DEFAULT 0,
    waiting     INTEGER NOT NULL DEFAULT 0,   -- due again when a resync of one of its authors ends
    attempts    INTEGER NOT NULL DEFAULT 0,
    error       TEXT,
    UNIQUE (did, rkey)
) STRICT;
CREATE INDEX sites_due ON sites (running, due_at) WHERE due_at IS NOT NULL;
CREATE INDEX sites_running ON sites (id) WHERE running;
CREATE INDEX sites_by_version ON sites (version_id);

-- Every subfs record that a site reaches, however indirectly, whether or not it exists.
CREATE TABLE site_subfs (
    site_id INTEGER NOT NULL REFERENCES sites ON DELETE CASCADE,
    did     TEXT NOT NULL,
    rkey    TEXT NOT NULL,
    PRIMARY KEY (site_id, did, rkey)
) STRICT, WITHOUT ROWID;
CREATE INDEX site_subfs_by_subject ON site_subfs (did, rkey);

-- Blobs of the version under way, which no finished version may need yet.
CREATE TABLE pinned_blobs (
    site_id INTEGER NOT NULL REFERENCES sites ON DELETE CASCADE,
    cid     BLOB NOT NULL,
    PRIMARY KEY (site_id, cid)
) STRICT, WITHOUT ROWID;
CREATE INDEX pinned_blobs_by_cid ON pinned_blobs (cid);

CREATE TABLE versions (
    id           INTEGER PRIMARY KEY AUTOINCREMENT,
    site_id      INTEGER NOT NULL REFERENCES sites ON DELETE CASCADE,
    number       INTEGER NOT NULL,
    published_at INTEGER NOT NULL,
    files        INTEGER NOT NULL,
    size         INTEGER NOT NULL,
    warnings     TEXT NOT NULL,  -- a JSON list
    inventory    BLOB NOT NULL,  -- DAG-CBOR
    UNIQUE (site_id, number)
) STRICT;

-- For each account that a version draws on, a CAR with its commit, the records used and the tree between.
CREATE TABLE version_proofs (
    version_id INTEGER NOT NULL REFERENCES versions ON DELETE CASCADE,
    did        TEXT NOT NULL,
    withheld   INTEGER NOT NULL,  -- left out of the inventory, and kept for when the account returns
    rev        TEXT NOT NULL,
    document   BLOB NOT NULL,
    car        BLOB NOT NULL,
    UNIQUE (version_id, did)
) STRICT;
CREATE INDEX version_proofs_by_did ON version_proofs (did, version_id);

-- One row for each unbroken run of a site's versions that use a blob, so that a change to one
-- file writes two rows however large the site is. `last` is NULL while the newest version uses it.
CREATE TABLE blob_uses (
    site_id INTEGER NOT NULL REFERENCES sites ON DELETE CASCADE,
    cid     BLOB NOT NULL,
    first   INTEGER NOT NULL,
    last    INTEGER,
    PRIMARY KEY (site_id, cid, first)
) STRICT, WITHOUT ROWID;
CREATE INDEX blob_uses_by_cid ON blob_uses (cid);

-- Everything up to `seq` has been stored. A position means nothing to another URL.
CREATE TABLE cursors (
    url      TEXT PRIMARY KEY,
    seq      INTEGER NOT NULL,
    saved_at INTEGER NOT NULL
) STRICT, WITHOUT ROWID;
