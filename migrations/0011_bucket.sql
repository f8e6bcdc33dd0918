-- The bucket that --publish writes to. There is at most one row.
CREATE TABLE bucket (
    url          TEXT NOT NULL,
    endpoint     TEXT NOT NULL,
    writer       TEXT NOT NULL,               -- this mirror's name in the bucket
    is_active    INTEGER NOT NULL DEFAULT 1,  -- whether the last `run` or `sync` had --publish
    generation   INTEGER NOT NULL DEFAULT 0,  -- the highest that we have tried to write
    listing_hash TEXT,                        -- of what the head is known to list
    error        TEXT,
    is_repairing INTEGER NOT NULL DEFAULT 0,  -- the next head replaces a damaged one, or one from a copy of this mirror
    purges       INTEGER NOT NULL DEFAULT 0,  -- how many purges are waiting for their objects to be deleted
    has_moved    INTEGER NOT NULL DEFAULT 0   -- the address has changed, so the tables below may describe another bucket
) STRICT;

-- Each site's last version whose objects are all in the bucket. What remains to upload is the served sites whose
-- mtime differs from the one here.
CREATE TABLE bucket_sites (
    did          TEXT NOT NULL,
    rkey         TEXT NOT NULL,
    mtime        INTEGER NOT NULL,
    number       INTEGER NOT NULL,
    version      TEXT NOT NULL,  -- the hash of its version object
    size         INTEGER NOT NULL,
    published_at INTEGER NOT NULL,
    is_listed    INTEGER NOT NULL DEFAULT 0,
    contributors TEXT NOT NULL DEFAULT '[]',  -- a JSON list of the other accounts whose files it has
    PRIMARY KEY (did, rkey)
) STRICT, WITHOUT ROWID;

-- An object gets its row before it is uploaded, so that a crash leaves none that we do not know of.
CREATE TABLE bucket_objects (
    key          TEXT PRIMARY KEY,
    chunks       TEXT,  -- once it is uploaded: a JSON list of its chunks' hashes, which is empty if it has only one
    uses         INTEGER NOT NULL DEFAULT 0,
    unused_since INTEGER  -- set once the head no longer leads to it
) STRICT, WITHOUT ROWID;
CREATE INDEX bucket_objects_unused ON bucket_objects (unused_since) WHERE uses = 0;

-- The objects of each site's uploaded version, and of the one on its way. The catalog has an empty DID and rkey.
CREATE TABLE bucket_uses (
    did  TEXT NOT NULL,
    rkey TEXT NOT NULL,
    key  TEXT NOT NULL,
    PRIMARY KEY (did, rkey, key)
) STRICT, WITHOUT ROWID;
CREATE TRIGGER use_object AFTER INSERT ON bucket_uses BEGIN
    INSERT INTO bucket_objects (key, uses) VALUES (NEW.key, 1)
    ON CONFLICT DO UPDATE SET uses = uses + 1, unused_since = NULL;
END;
CREATE TRIGGER release_object AFTER DELETE ON bucket_uses BEGIN
    UPDATE bucket_objects SET uses = uses - 1 WHERE key = OLD.key;
END;
-- Each site that has any row there.
CREATE TABLE bucket_users (did TEXT NOT NULL, rkey TEXT NOT NULL, PRIMARY KEY (did, rkey)) STRICT, WITHOUT ROWID;
CREATE TRIGGER release_objects AFTER DELETE ON bucket_users BEGIN
    DELETE FROM bucket_uses WHERE did = OLD.did AND rkey = OLD.rkey;
END;
