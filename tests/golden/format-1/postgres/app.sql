PRAGMA foreign_keys=OFF;
BEGIN TRANSACTION;
CREATE TABLE IF NOT EXISTS "dunlin_receipt" (namespace TEXT NOT NULL, target TEXT NOT NULL, receipt TEXT NOT NULL, PRIMARY KEY (namespace, target)) WITHOUT ROWID;
INSERT INTO dunlin_receipt VALUES('default','app','{"log":"714ed8202f73a06401cdc68c47f5b372c30abe65df4642a7be02368508b93e7e","owner":{"seq":57,"hash":"26ac30bff2ca0854a31aad83a5ef96ae429ec7750b2359893f797ed4f0abea86"},"step":{"seq":58,"index":0,"phase":"done"},"holds":{"applied":"9b8bce222b0f5983"}}');
CREATE TABLE people (n int);
CREATE TABLE orders (n int);
CREATE TABLE repaired (n int);
CREATE TABLE deleted (n int);
COMMIT;
