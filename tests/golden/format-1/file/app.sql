PRAGMA foreign_keys=OFF;
BEGIN TRANSACTION;
CREATE TABLE IF NOT EXISTS "dunlin_receipt" (namespace TEXT NOT NULL, target TEXT NOT NULL, receipt TEXT NOT NULL, PRIMARY KEY (namespace, target)) WITHOUT ROWID;
INSERT INTO dunlin_receipt VALUES('default','app','{"log":"520d3a86f07bd750bb466d83911d0a16e49deb1bf20242756112b61918358a11","owner":{"seq":57,"hash":"74d7cf44eaf479b1afd11194fa2173c60251c26ba51d3185926242966b920d2c"},"step":{"seq":58,"index":0,"phase":"done"},"holds":{"applied":"9b8bce222b0f5983"}}');
CREATE TABLE people (n int);
CREATE TABLE orders (n int);
CREATE TABLE repaired (n int);
CREATE TABLE deleted (n int);
COMMIT;
