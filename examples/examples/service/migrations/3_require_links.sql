ALTER TABLE articles ALTER link SET NOT NULL;

-- dunlin:down
ALTER TABLE articles ALTER link DROP NOT NULL;
