PRAGMA foreign_keys=OFF;
BEGIN TRANSACTION;
CREATE TABLE IF NOT EXISTS "dunlin_receipt" (namespace TEXT NOT NULL, target TEXT NOT NULL, receipt TEXT NOT NULL, PRIMARY KEY (namespace, target)) WITHOUT ROWID;
INSERT INTO dunlin_receipt VALUES('default','own','{"log":"520d3a86f07bd750bb466d83911d0a16e49deb1bf20242756112b61918358a11","owner":{"seq":57,"hash":"74d7cf44eaf479b1afd11194fa2173c60251c26ba51d3185926242966b920d2c"},"step":{"seq":60,"index":0,"phase":"settled"},"holds":{"applied":"b9714a225fd1aa61","half_done":["73cee6169e0f0690"]}}');
COMMIT;
