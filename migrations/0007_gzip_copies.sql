-- The size of the site's directory in gzip/sites/. It has none if this is zero.
ALTER TABLE sites ADD COLUMN gzip_size INTEGER NOT NULL DEFAULT 0;

-- The builder makes the copies from the served files and the blobs, and downloads nothing.
UPDATE sites SET distrusted = 1, due_at = 0 WHERE version_id IS NOT NULL;
