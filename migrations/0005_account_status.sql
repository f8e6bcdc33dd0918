-- Whether a site may be served is decided in src/data/desired.rs.
DROP VIEW site_visibility;
DROP VIEW hidden_accounts;

-- The relay's status does not hide an account by itself. See `AccountStatus` for these columns.
ALTER TABLE accounts DROP COLUMN relay_status_at;
ALTER TABLE accounts ADD COLUMN takedown TEXT;  -- who reported it: 'relay' or 'jetstream'
ALTER TABLE accounts ADD COLUMN event_status TEXT;
ALTER TABLE accounts ADD COLUMN event_stands INTEGER NOT NULL DEFAULT 0;
ALTER TABLE accounts ADD COLUMN event_count INTEGER NOT NULL DEFAULT 0;

UPDATE accounts SET takedown = 'relay' WHERE relay_status IN ('takendown', 'takedown');
-- These stay hidden until their PDS has been asked, which the next `run` or `sync` does.
UPDATE accounts SET event_status = relay_status, event_stands = 1
WHERE relay_status IN ('deactivated', 'suspended', 'deleted');

-- Any other status hid an account wrongly. Build its sites again, and those that left out its content.
WITH shown AS (SELECT did FROM accounts WHERE relay_status IS NOT NULL AND takedown IS NULL AND event_status IS NULL)
UPDATE sites SET stale = 1, due_at = 0, attempts = 0, error = NULL WHERE deleted_at IS NULL AND (
    did IN shown
    OR id IN (SELECT site_id FROM site_subfs WHERE did IN shown)
    OR version_id IN (SELECT version_id FROM version_proofs WHERE did IN shown));

-- Why the stream may not carry the account's commits, so that the daemon polls its PDS; or NULL.
ALTER TABLE accounts ADD COLUMN poll_reason TEXT;
CREATE INDEX accounts_polled ON accounts (id) WHERE poll_reason IS NOT NULL;

-- Why the handle that the DID document claims could not be confirmed, or NULL.
ALTER TABLE accounts ADD COLUMN handle_error TEXT;

-- Whether `error` is a fault of this machine, such as a full disk. It means nothing without `error`.
ALTER TABLE accounts ADD COLUMN error_is_local INTEGER NOT NULL DEFAULT 0;
ALTER TABLE sites ADD COLUMN error_is_local INTEGER NOT NULL DEFAULT 0;

-- Rate limits are kept in memory.
ALTER TABLE accounts DROP COLUMN paid_off_at;
ALTER TABLE accounts DROP COLUMN introductions_paid_off_at;

-- The names that the code uses.
ALTER TABLE sites RENAME COLUMN stamp TO mtime;
ALTER TABLE sites RENAME COLUMN charge TO quota_size;
ALTER TABLE sites RENAME COLUMN pinned_size TO reserved_size;
ALTER TABLE accounts RENAME COLUMN charged_sites TO used_sites;
ALTER TABLE accounts RENAME COLUMN charged_bytes TO used_bytes;
ALTER TABLE pinned_blobs RENAME TO reserved_blobs;
