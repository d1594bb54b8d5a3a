PRAGMA foreign_keys=OFF;
BEGIN TRANSACTION;
CREATE TABLE IF NOT EXISTS "dunlin_receipt" (namespace TEXT NOT NULL, target TEXT NOT NULL, receipt TEXT NOT NULL, PRIMARY KEY (namespace, target)) WITHOUT ROWID;
INSERT INTO dunlin_receipt VALUES('default','app','{"log":"bc35bd3438cb25b91060b00beb8b6c9fa2b88f6b6bcccdce02d11e5819fa8c85","owner":{"seq":57,"hash":"525f2bb69ba3ad4c8a0217397c22aaab6dfd823b9e92e97c489fddbc88b69e17"},"step":{"seq":58,"index":0,"phase":"done"},"holds":{"applied":"9b8bce222b0f5983"}}');
CREATE TABLE people (n int);
CREATE TABLE orders (n int);
CREATE TABLE repaired (n int);
CREATE TABLE deleted (n int);
COMMIT;
