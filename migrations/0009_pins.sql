-- While a site is pinned, `version_id` stays as it is, and newer versions are only recorded.
ALTER TABLE sites ADD COLUMN pinned INTEGER NOT NULL DEFAULT 0;

-- The fingerprint of the rules of the directory in sites/. Just after a pin, those are not `version_id`'s.
ALTER TABLE sites ADD COLUMN served_rules BLOB;
UPDATE sites SET served_rules = (SELECT rules FROM versions WHERE id = version_id);
