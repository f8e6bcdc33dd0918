-- What the operator has taken out of the served tree. '*' stands for all of an account's sites.
CREATE TABLE blocked (
    did  TEXT NOT NULL,
    rkey TEXT NOT NULL,
    PRIMARY KEY (did, rkey)
) STRICT, WITHOUT ROWID;

DROP VIEW hidden_accounts;
CREATE VIEW hidden_accounts AS
SELECT did, reason FROM (
    SELECT did, coalesce(
        (SELECT 'the account is blocked by the operator' FROM blocked b WHERE b.did = a.did AND b.rkey = '*'),
        'the account is ' || coalesce(host_status, relay_status || ', says the relay')) AS reason
    FROM accounts a)
WHERE reason IS NOT NULL;

-- `hidden` is why the site may not be served, or NULL.
CREATE VIEW site_visibility AS
SELECT s.*, coalesce(
    (SELECT 'the site is blocked by the operator' FROM blocked b WHERE b.did = s.did AND b.rkey = s.rkey),
    (SELECT reason FROM hidden_accounts h WHERE h.did = s.did)) AS hidden
FROM sites s;

-- The host names of the last `run` or `sync`. The row without a site is the base domain.
CREATE TABLE hostnames (
    name TEXT NOT NULL,
    did  TEXT,
    rkey TEXT
) STRICT;

-- A hash of all that the files alone do not tell a web server, or NULL if they tell all.
ALTER TABLE versions ADD COLUMN rules BLOB;
-- Building a site again works that out, and downloads nothing.
UPDATE sites SET stale = 1, due_at = coalesce(due_at, 0) WHERE version_id IS NOT NULL;
