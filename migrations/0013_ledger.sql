-- Versions and decisions are files under blobs/, and the database only indexes them. See src/data/ledger/.

-- SQL cannot write files. These three tables hold what src/data/store/upgrade.rs has yet to write. It then drops them.
CREATE TABLE unfiled_versions (
    id              INTEGER PRIMARY KEY,
    warnings        TEXT NOT NULL,
    inventory       BLOB NOT NULL,
    whole_inventory BLOB,
    changes         TEXT
) STRICT;
INSERT INTO unfiled_versions SELECT id, warnings, inventory, whole_inventory, changes FROM versions;
ALTER TABLE version_proofs RENAME TO unfiled_proofs;
ALTER TABLE audit_logs RENAME TO unfiled_logs;

-- Each DROP COLUMN rewrites the table, which is quick once the large values are gone.
UPDATE versions SET inventory = x'', whole_inventory = NULL, changes = NULL;
ALTER TABLE versions DROP COLUMN inventory;
ALTER TABLE versions DROP COLUMN whole_inventory;
ALTER TABLE versions DROP COLUMN changes;
ALTER TABLE versions DROP COLUMN warnings;
ALTER TABLE versions DROP COLUMN rules;

-- As in `Summary` and `SiteDecisions`. A row with number 0 is the site's partial copy.
ALTER TABLE versions ADD COLUMN is_withdrawn INTEGER NOT NULL DEFAULT 0;
ALTER TABLE versions ADD COLUMN replaced_at INTEGER;
ALTER TABLE sites ADD COLUMN epoch INTEGER NOT NULL DEFAULT 0;
ALTER TABLE sites ADD COLUMN is_erasing INTEGER NOT NULL DEFAULT 0;
CREATE INDEX sites_being_erased ON sites (id) WHERE is_erasing;

-- The accounts that each version draws on.
CREATE TABLE version_accounts (
    version_id INTEGER NOT NULL REFERENCES versions ON DELETE CASCADE,
    did        TEXT NOT NULL,
    PRIMARY KEY (version_id, did)
) STRICT, WITHOUT ROWID;
CREATE INDEX version_accounts_by_did ON version_accounts (did);

-- What was last written for the site's directory in sites/: one version, less the files of hidden accounts.
CREATE TABLE trees (
    site_id  INTEGER PRIMARY KEY REFERENCES sites ON DELETE CASCADE,
    number   INTEGER NOT NULL,
    accounts TEXT NOT NULL,  -- a JSON list of the accounts that are not left out
    warnings TEXT NOT NULL,  -- a JSON list
    content  BLOB NOT NULL   -- the inventory and the settings record, each with its hash
) STRICT;

-- A copy of each file in blobs/0-decisions/. Either stands in for the other if that is older, damaged or lost.
CREATE TABLE decisions (name TEXT PRIMARY KEY, content BLOB NOT NULL) STRICT;

-- Version files that have expired or been erased, and may still be on the disk.
CREATE TABLE released_versions (name TEXT PRIMARY KEY) STRICT, WITHOUT ROWID;

-- For how many milliseconds a version is kept after it is replaced. A site with another number of versions
-- than the default has had --keep-versions stated, and then the default is zero.
ALTER TABLE sites ADD COLUMN keep_within INTEGER NOT NULL DEFAULT 0;
UPDATE sites SET keep_within = 604800000 WHERE was_named AND keep_versions = 10;
DROP TRIGGER give_new_site_retention;
ALTER TABLE retention ADD COLUMN keep_within INTEGER NOT NULL DEFAULT 0;
UPDATE retention SET keep_within = 604800000 WHERE was_named AND keep_versions = 10;
CREATE TRIGGER give_new_site_retention AFTER INSERT ON sites BEGIN
    UPDATE sites SET (keep_versions, keep_daily, keep_within, keep_deleted, was_named) =
        (SELECT keep_versions, keep_daily, keep_within, keep_deleted, was_named FROM retention) WHERE id = NEW.id;
END;
