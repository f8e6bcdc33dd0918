-- The labelers of the last `run` or `sync`.
CREATE TABLE labelers (
    did           TEXT PRIMARY KEY,
    hidden_values TEXT NOT NULL,               -- a JSON list. Only labels with these values are stored
    cursor        INTEGER NOT NULL DEFAULT 0,
    has_caught_up INTEGER NOT NULL DEFAULT 0,  -- whether its history has ever been read to the end
    error         TEXT
) STRICT, WITHOUT ROWID;

-- The latest label for each subject and value. A negation is kept, so that a replayed older label cannot win.
CREATE TABLE labels (
    did        TEXT NOT NULL,
    rkey       TEXT NOT NULL,  -- '*' for the whole account
    labeler    TEXT NOT NULL REFERENCES labelers ON DELETE CASCADE,
    value      TEXT NOT NULL,
    created_at INTEGER NOT NULL,
    expires_at INTEGER,
    is_active  INTEGER NOT NULL,
    PRIMARY KEY (did, rkey, labeler, value)
) STRICT, WITHOUT ROWID;
CREATE INDEX labels_by_expiry ON labels (expires_at) WHERE is_active AND expires_at IS NOT NULL;

-- The --exclude patterns of the last `run` or `sync`, and the one that applies to each site.
CREATE TABLE exclusions (pattern TEXT PRIMARY KEY) STRICT, WITHOUT ROWID;
ALTER TABLE sites ADD COLUMN excluded_by TEXT;
-- Unconfirmed. It lets a pattern apply before the handle has been looked up.
ALTER TABLE accounts ADD COLUMN claimed_handle TEXT;

-- What the last good versions take in sites/ and gzip/, as a running total.
ALTER TABLE sites ADD COLUMN files_size INTEGER NOT NULL DEFAULT 0;
UPDATE sites SET files_size = gzip_size + coalesce((SELECT size FROM versions WHERE id = version_id), 0);
CREATE TABLE totals (files_size INTEGER NOT NULL) STRICT;
INSERT INTO totals SELECT coalesce(sum(files_size), 0) FROM sites WHERE version_id IS NOT NULL;
CREATE TRIGGER count_files AFTER UPDATE OF version_id, files_size ON sites BEGIN
    UPDATE totals SET files_size = files_size
        + iif(NEW.version_id IS NULL, 0, NEW.files_size) - iif(OLD.version_id IS NULL, 0, OLD.files_size);
END;
CREATE TRIGGER uncount_files AFTER DELETE ON sites WHEN OLD.version_id IS NOT NULL BEGIN
    UPDATE totals SET files_size = files_size - OLD.files_size;
END;
CREATE INDEX sites_named_and_stale ON sites (id) WHERE was_named AND stale;

-- What has happened to the served tree, in order.
CREATE TABLE changes (
    id           INTEGER PRIMARY KEY AUTOINCREMENT,
    did          TEXT NOT NULL,
    rkey         TEXT NOT NULL,
    is_published INTEGER NOT NULL,  -- or else withdrawn
    version      INTEGER,
    happened_at  INTEGER NOT NULL
) STRICT;
-- The last change that --on-change has taken. There is no row until that option is first used.
CREATE TABLE hook (cursor INTEGER NOT NULL) STRICT;
-- The directory's mtime and the version's number as of the site's last row in `changes`. Zero if it was withdrawn.
ALTER TABLE sites ADD COLUMN announced_mtime INTEGER NOT NULL DEFAULT 0;
ALTER TABLE sites ADD COLUMN announced_version INTEGER;
UPDATE sites SET announced_mtime = mtime, announced_version = (SELECT number FROM versions WHERE id = version_id)
WHERE served;
