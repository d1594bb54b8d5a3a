PRAGMA foreign_keys=OFF;
BEGIN TRANSACTION;
CREATE TABLE IF NOT EXISTS "dunlin_receipt" (namespace TEXT NOT NULL, target TEXT NOT NULL, receipt TEXT NOT NULL, PRIMARY KEY (namespace, target)) WITHOUT ROWID;
INSERT INTO dunlin_receipt VALUES('default','app','{"log":"54bbf80d3e3809df9a72062f1e7c0e7e0f1f1c5fb649464dee34a11b0edfa915","owner":{"seq":57,"hash":"94a4b647df5714096b65c7a0084e866bcfdb67fd74c3847cb9f815f42e63ef14"},"step":{"seq":58,"index":0,"phase":"done"},"holds":{"applied":"9b8bce222b0f5983"}}');
CREATE TABLE people (n int);
CREATE TABLE orders (n int);
CREATE TABLE repaired (n int);
CREATE TABLE deleted (n int);
COMMIT;
