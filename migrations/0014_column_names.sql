-- Gives four columns names that say what they hold. SQLite updates the indexes and triggers that use them.
ALTER TABLE accounts RENAME COLUMN host_status TO pds_status;
ALTER TABLE accounts RENAME COLUMN event_stands TO is_hidden_by_event;
ALTER TABLE sites RENAME COLUMN stale TO needs_build;
ALTER TABLE sites RENAME COLUMN distrusted TO needs_hashing;
