PRAGMA foreign_keys=OFF;
BEGIN TRANSACTION;
CREATE TABLE IF NOT EXISTS "dunlin_receipt" (namespace TEXT NOT NULL, target TEXT NOT NULL, receipt TEXT NOT NULL, PRIMARY KEY (namespace, target)) WITHOUT ROWID;
INSERT INTO dunlin_receipt VALUES('default','own','{"log":"001fbb1aa392df73f1be62fc2c2c16dc24d4ffc278cf922d0db3a95581700174","owner":{"seq":57,"hash":"863f76eae1059a9d3bc49b46fc351d9ae7cc0ca68d1f1c4f94f5eb08bdcdaf6b"},"step":{"seq":60,"index":0,"phase":"settled"},"holds":{"applied":"b9714a225fd1aa61","half_done":["73cee6169e0f0690"]}}');
COMMIT;
