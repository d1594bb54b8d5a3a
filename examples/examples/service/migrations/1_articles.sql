CREATE TABLE articles (id serial PRIMARY KEY, title text NOT NULL, link text);
INSERT INTO articles (title) VALUES ('Hello, World');

-- dunlin:down
DROP TABLE articles;
