-- Each did:plc account's audit log, as the PLC directory served it. It goes into archives.
CREATE TABLE audit_logs (
    did        TEXT PRIMARY KEY REFERENCES accounts (did) ON DELETE CASCADE,
    log        BLOB NOT NULL,
    fetched_at INTEGER NOT NULL
) STRICT;
-- Cleared when the DID document changes.
ALTER TABLE accounts ADD COLUMN has_current_log INTEGER NOT NULL DEFAULT 0;
CREATE INDEX accounts_lacking_a_log ON accounts (id) WHERE NOT has_current_log;

-- For how many days on which it changed a site keeps that day's last version.
ALTER TABLE sites ADD COLUMN keep_daily INTEGER NOT NULL DEFAULT 0;
UPDATE sites SET keep_daily = 30 WHERE was_named;
DROP TRIGGER promise_to_new_site;
ALTER TABLE retention ADD COLUMN keep_daily INTEGER NOT NULL DEFAULT 0;
UPDATE retention SET keep_daily = 30 WHERE was_named;
CREATE TRIGGER give_new_site_retention AFTER INSERT ON sites BEGIN
    UPDATE sites SET (keep_versions, keep_deleted, was_named, keep_daily) = (SELECT * FROM retention) WHERE id = NEW.id;
END;
