-- What each site has been promised: how many versions, and for how many milliseconds after its
-- deletion. A promise made to a named site outranks a later run over the whole network.
ALTER TABLE sites ADD COLUMN keep_versions INTEGER NOT NULL DEFAULT 10;
ALTER TABLE sites ADD COLUMN keep_deleted INTEGER NOT NULL DEFAULT 9223372036854775807;
ALTER TABLE sites ADD COLUMN was_named INTEGER NOT NULL DEFAULT 0;

-- The one row says what the last `run` or `sync` promises to the sites that it finds.
CREATE TABLE retention (
    keep_versions INTEGER NOT NULL,
    keep_deleted  INTEGER NOT NULL,
    was_named     INTEGER NOT NULL
) STRICT;
INSERT INTO retention VALUES (10, 9223372036854775807, 0);

CREATE TRIGGER promise_to_new_site AFTER INSERT ON sites BEGIN
    UPDATE sites SET (keep_versions, keep_deleted, was_named) = (SELECT * FROM retention) WHERE id = NEW.id;
END;

-- Since when its own host or its DID says that the account is deleted. The relay's word destroys nothing.
ALTER TABLE accounts ADD COLUMN deleted_at INTEGER;
UPDATE accounts SET deleted_at = unixepoch() * 1000 WHERE host_status = 'deleted';

-- Set by `verify --repair`: the next build reads the served files instead of trusting their dates.
ALTER TABLE sites ADD COLUMN distrusted INTEGER NOT NULL DEFAULT 0;

-- JSON: the paths added, changed and removed since the version before. NULL in older rows.
ALTER TABLE versions ADD COLUMN changes TEXT;
-- From an archive, and not yet confirmed by the account's own host.
ALTER TABLE versions ADD COLUMN imported INTEGER NOT NULL DEFAULT 0;

-- Blobs that may have lost their last use.
CREATE TABLE released_blobs (cid BLOB PRIMARY KEY) STRICT, WITHOUT ROWID;

CREATE TRIGGER release_used_blob AFTER DELETE ON blob_uses BEGIN
    INSERT OR IGNORE INTO released_blobs VALUES (OLD.cid);
END;

CREATE TRIGGER release_pinned_blob AFTER DELETE ON pinned_blobs
WHEN NOT EXISTS (SELECT 1 FROM blob_uses WHERE cid = OLD.cid) BEGIN
    INSERT OR IGNORE INTO released_blobs VALUES (OLD.cid);
END;
