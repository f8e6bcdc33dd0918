-- While an account's content is taken out of a version, `inventory` is what is served, and this is
-- what was published. Hiding and showing an account therefore costs a site none of its history.
ALTER TABLE versions ADD COLUMN whole_inventory BLOB;

-- What the current version counts for against its account's limit.
ALTER TABLE sites ADD COLUMN cost INTEGER NOT NULL DEFAULT 0;
UPDATE sites SET cost = coalesce((SELECT size FROM versions WHERE id = version_id), 0);
-- Zero for a site with no version, finished or under way.
ALTER TABLE sites ADD COLUMN charge INTEGER AS (max(iif(version_id IS NULL, 0, max(cost, 1)), pinned_size));

-- Running totals, so that a check does not have to read all of an account's sites.
ALTER TABLE accounts ADD COLUMN charged_sites INTEGER NOT NULL DEFAULT 0;
ALTER TABLE accounts ADD COLUMN charged_bytes INTEGER NOT NULL DEFAULT 0;
UPDATE accounts SET (charged_sites, charged_bytes) =
    (SELECT count(*), coalesce(sum(charge), 0) FROM sites s WHERE s.did = accounts.did AND charge > 0);

CREATE TRIGGER recharge AFTER UPDATE OF version_id, cost, pinned_size ON sites WHEN NEW.charge <> OLD.charge BEGIN
    UPDATE accounts SET charged_sites = charged_sites + (NEW.charge > 0) - (OLD.charge > 0),
        charged_bytes = charged_bytes + NEW.charge - OLD.charge WHERE did = NEW.did;
END;

CREATE TRIGGER discharge AFTER DELETE ON sites WHEN OLD.charge > 0 BEGIN
    UPDATE accounts SET charged_sites = charged_sites - 1, charged_bytes = charged_bytes - OLD.charge WHERE did = OLD.did;
END;

-- A leaky bucket for the unknown accounts that this one's sites make us look up.
ALTER TABLE accounts ADD COLUMN introductions_paid_off_at INTEGER NOT NULL DEFAULT 0;
