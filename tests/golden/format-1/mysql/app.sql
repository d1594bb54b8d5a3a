PRAGMA foreign_keys=OFF;
BEGIN TRANSACTION;
CREATE TABLE IF NOT EXISTS "dunlin_receipt" (namespace TEXT NOT NULL, target TEXT NOT NULL, receipt TEXT NOT NULL, PRIMARY KEY (namespace, target)) WITHOUT ROWID;
INSERT INTO dunlin_receipt VALUES('default','app','{"log":"cda75eeb64b987df82ab497bbe2df577ada5903b28cb6372b54bd840086aa730","owner":{"seq":57,"hash":"d3b822366f942b433b0a0b1ee60bf6a7bb3e2ba1700e022f03779a9eb09e73fa"},"step":{"seq":58,"index":0,"phase":"done"},"holds":{"applied":"9b8bce222b0f5983"}}');
CREATE TABLE people (n int);
CREATE TABLE orders (n int);
CREATE TABLE repaired (n int);
CREATE TABLE deleted (n int);
COMMIT;
