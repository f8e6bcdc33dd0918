-- The latest date that a server has confirmed. History does not expire by this machine's clock alone.
-- Until the next `run` or `sync`, the last successful resync stands in for it.
CREATE TABLE network_time (confirmed_at INTEGER NOT NULL) STRICT;
INSERT INTO network_time SELECT coalesce(max(listed_at), 0) FROM accounts;

-- Each inventory must now say which files are UTF-8. The builder reads the served files to find out, and
-- downloads nothing.
UPDATE sites SET distrusted = 1, due_at = 0 WHERE version_id IS NOT NULL;
