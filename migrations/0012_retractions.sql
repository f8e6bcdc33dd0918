-- The highest version that the site had when it was last deleted. If its name is used again, those up to this one
-- still cannot be browsed, since their author has taken them back.
ALTER TABLE sites ADD COLUMN retracted_up_to INTEGER NOT NULL DEFAULT 0;
UPDATE sites SET retracted_up_to = (SELECT coalesce(max(number), 0) FROM versions WHERE site_id = sites.id)
WHERE deleted_at IS NOT NULL;
