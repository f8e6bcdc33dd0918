-- What the mirror knows of each backup. schema.sql explains the columns.
CREATE TABLE backups (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    location TEXT NOT NULL,
    endpoint TEXT NOT NULL,
    changes INTEGER NOT NULL DEFAULT 0,
    behind_since INTEGER,
    current_at INTEGER,
    erasures INTEGER NOT NULL DEFAULT 0,
    error TEXT,
    removal_error TEXT,
    UNIQUE (location, endpoint)
) STRICT;

CREATE TABLE backup_files (
    backup_id INTEGER NOT NULL REFERENCES backups ON DELETE CASCADE,
    name TEXT NOT NULL,
    tag INTEGER NOT NULL,
    stamp INTEGER,
    PRIMARY KEY (backup_id, name)
) STRICT, WITHOUT ROWID;

CREATE TABLE backup_loose_blobs (
    backup_id INTEGER NOT NULL REFERENCES backups ON DELETE CASCADE,
    cid BLOB NOT NULL,
    PRIMARY KEY (backup_id, cid)
) STRICT, WITHOUT ROWID;

CREATE TRIGGER back_up_new_version AFTER INSERT ON versions
BEGIN
    UPDATE backups
    SET changes = changes + 1,
        behind_since = coalesce(behind_since, unixepoch() * 1000);
END;

CREATE TRIGGER back_up_replaced_version AFTER UPDATE OF published_at ON versions
BEGIN
    UPDATE backups
    SET changes = changes + 1,
        behind_since = coalesce(behind_since, unixepoch() * 1000);
END;

CREATE TRIGGER back_up_new_decisions AFTER INSERT ON decisions
WHEN NEW.name <> 'backups'
BEGIN
    UPDATE backups
    SET changes = changes + 1,
        behind_since = coalesce(behind_since, unixepoch() * 1000);
END;

CREATE TRIGGER back_up_changed_decisions AFTER UPDATE ON decisions
WHEN NEW.name <> 'backups'
BEGIN
    UPDATE backups
    SET changes = changes + 1,
        behind_since = coalesce(behind_since, unixepoch() * 1000);
END;
