use std::sync::Arc;
use std::time::Duration;

use dunlin::driver::{Contents, Durability, SessionSettings, Urgency};
use dunlin::targets::SqliteTarget;
use dunlin::{FaultKind, Target, Text, Transaction};
use sqlx::sqlite::{SqliteConnectOptions, SqlitePoolOptions};
use sqlx::{AssertSqlSafe, Connection, Executor, SqliteConnection};
use tempfile::TempDir;

use crate::contract;
use crate::runner::{Runner, key, target};

struct Database(TempDir);

impl Database {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn url(&self) -> String {
        format!("sqlite://{}/app.db", self.0.path().display())
    }

    async fn count(&self, rows: &str) -> i64 {
        let mut connection = SqliteConnection::connect(&self.url()).await.unwrap();
        let query = AssertSqlSafe(format!("SELECT count(*) FROM {rows}"));
        sqlx::query_scalar(query).fetch_one(&mut connection).await.unwrap()
    }
}

const FAMILY: &str = "CREATE TABLE parent (id INTEGER PRIMARY KEY); INSERT INTO parent VALUES (1);
    CREATE TABLE child (id REFERENCES parent ON DELETE CASCADE); INSERT INTO child VALUES (1);";
const REBUILD: &str =
    "CREATE TABLE new (id INTEGER PRIMARY KEY); INSERT INTO new SELECT * FROM parent;
    DROP TABLE \"Parent\"; ALTER TABLE new RENAME TO parent;";
const ENDLESS: &str = "INSERT INTO a WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT count(*) FROM n";

#[tokio::test]
async fn keeps_the_contract() {
    let database = Database::new();
    contract::holds(&database.url()).await;
    contract::holds("sqlite::memory:").await;
}

#[tokio::test]
async fn reading_creates_no_file() {
    let database = Database::new();
    let target = target(&database.url());
    assert_eq!(target.receipt(&key()).await.unwrap(), None);
    assert_eq!(target.dump(Contents::Schema).await.unwrap(), "");
    assert_eq!(database.0.path().read_dir().unwrap().count(), 0);
}

#[tokio::test]
async fn a_rebuild_keeps_child_rows_and_later_cascades_work() {
    let aside = "ALTER TABLE parent RENAME TO old; CREATE TABLE parent (id INTEGER PRIMARY KEY);
        INSERT INTO parent SELECT * FROM old; DROP TABLE old;";
    let wrapped =
        format!("PRAGMA foreign_keys=off; BEGIN; {REBUILD} COMMIT; PRAGMA foreign_keys=on");
    for sql in [REBUILD, aside, &wrapped] {
        for transaction in [Transaction::Auto, Transaction::Off] {
            let database = Database::new();
            let mut runner = Runner::on(&database.url()).await;
            runner.durability = Durability::Deferred;
            runner.apply(FAMILY).await;
            runner.run(Text::sql(sql).with_transaction(transaction)).await.unwrap();
            assert_eq!(database.count("child").await, 1, "{sql}");
            runner.apply("DELETE FROM parent").await;
            runner.flush().await;
            assert_eq!(database.count("child").await, 0, "{sql}");
        }
    }
}

#[tokio::test]
async fn a_rebuild_that_would_lose_rows_is_rolled_back() {
    let database = Database::new();
    let mut runner = Runner::on(&database.url()).await;
    runner.apply(FAMILY).await;
    let fault = runner.fail(&format!("{REBUILD} DELETE FROM parent")).await;
    assert!(fault.to_string().contains("1 in child"), "{fault}");
    runner.session.begin(Some(&runner.next())).await.unwrap();
    assert!(runner.run_in_transaction(REBUILD).await.unwrap_err().to_string().contains("child"));
    runner.session.rollback().await.unwrap();
    assert_eq!(database.count("parent JOIN child").await, 1);
}

#[tokio::test]
async fn deferred_steps_outlive_a_later_failure_of_any_kind() {
    let deferred_key = "CREATE TABLE b (i REFERENCES a DEFERRABLE INITIALLY DEFERRED);
        INSERT INTO b VALUES (7)";
    for failing in
        ["INSERT INTO a VALUES (2), (1)", "INSERT OR ROLLBACK INTO a VALUES (1)", deferred_key]
    {
        let database = Database::new();
        let mut runner = Runner::on(&database.url()).await;
        runner.durability = Durability::Deferred;
        runner.apply("CREATE TABLE a (i PRIMARY KEY)").await;
        runner.apply("INSERT INTO a VALUES (1)").await;
        assert_eq!(database.count("sqlite_schema WHERE name = 'a'").await, 0);
        assert_eq!(runner.fail(failing).await.kind(), FaultKind::Failed, "{failing}");
        runner.flush().await;
        runner.assert_receipt().await;
        assert_eq!(database.count("a").await, 1);
    }
}

#[tokio::test]
async fn pragmas_and_temporary_tables_end_with_their_file() {
    let database = Database::new();
    let mut runner = Runner::on(&database.url()).await;
    runner.durability = Durability::Deferred;
    runner.apply("CREATE TABLE a (i CHECK (i > 0))").await;
    let sql =
        "CREATE TEMP TABLE t (i); PRAGMA ignore_check_constraints = on; INSERT INTO a VALUES (0);";
    for sql in [sql, &format!("{sql} VACUUM; PRAGMA journal_mode = WAL"), sql] {
        runner.apply(sql).await;
        runner.fail("INSERT INTO a VALUES (0)").await;
    }
    assert_eq!(database.count("a, pragma_journal_mode WHERE journal_mode = 'wal'").await, 3);
}

#[tokio::test]
async fn rust_code_cannot_commit_by_itself() {
    let database = Database::new();
    let mut runner = Runner::on(&database.url()).await;
    runner.apply("CREATE TABLE a (i)").await;
    for sql in ["INSERT INTO a VALUES (1); COMMIT", "ROLLBACK; INSERT INTO a VALUES (1)"] {
        runner.session.begin(Some(&runner.next())).await.unwrap();
        runner.connection::<SqliteConnection>().execute(sql).await.unwrap_err();
        assert_eq!(runner.session.commit().await.unwrap_err().kind(), FaultKind::Failed);
        runner.assert_receipt().await;
    }
    runner.session.begin(Some(&runner.next())).await.unwrap();
    let mut nested = runner.connection::<SqliteConnection>().begin().await.unwrap();
    nested.execute("INSERT INTO a VALUES (2)").await.unwrap();
    nested.commit().await.unwrap();
    let mut rival = runner.target.open(&SessionSettings::default()).await.unwrap();
    assert_eq!(rival.move_receipt(&runner.next()).await.unwrap_err().kind(), FaultKind::Blocked);
    runner.session.commit().await.unwrap();
    assert_eq!(database.count("a").await, 1);
}

#[tokio::test]
async fn a_statement_stops_when_asked_or_at_its_timeout() {
    let mut settings = SessionSettings::default();
    settings.statement_timeout = Some(Duration::from_millis(500));
    let mut runner = Runner::with(target("sqlite::memory:"), &settings).await;
    runner.durability = Durability::Deferred;
    runner.apply("CREATE TABLE a (i)").await;
    assert!(runner.fail(ENDLESS).await.to_string().contains("timeout"));
    let interrupter = runner.session.interrupter().unwrap();
    let (fault, ()) = tokio::join!(runner.fail(ENDLESS), async {
        tokio::time::sleep(Duration::from_millis(200)).await;
        interrupter.interrupt(Urgency::Force).await;
    });
    assert!(fault.to_string().contains("cancelled"), "{fault}");
    runner.assert_receipt().await;
}

#[tokio::test]
async fn a_pool_of_one_in_memory_keeps_its_data() {
    let pool =
        SqlitePoolOptions::new().max_connections(1).connect("sqlite::memory:").await.unwrap();
    let target = Arc::new(SqliteTarget::from_pool(pool.clone()));
    Runner::with(target, &SessionSettings::default()).await.apply("CREATE TABLE a (i)").await;
    tokio::time::sleep(Duration::from_millis(50)).await;
    pool.execute("INSERT INTO a VALUES (1)").await.unwrap();

    let private = SqlitePoolOptions::new().connect_lazy_with(SqliteConnectOptions::new());
    let refused = SqliteTarget::from_pool(private).open(&SessionSettings::default()).await;
    assert_eq!(refused.err().unwrap().kind(), FaultKind::Invalid);
}

#[tokio::test]
async fn a_dump_rebuilds_the_database() {
    let database = Database::new();
    let sql = format!(
        "{FAMILY} CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT, v, twice AS (id * 2));
         INSERT INTO t (v) VALUES ('it''s;'), (x'00ff'), (0.1), (NULL), ('a' || char(0) || 'b');
         CREATE INDEX i ON t (v); CREATE VIEW v AS SELECT * FROM t; PRAGMA user_version = 3;
         CREATE VIRTUAL TABLE f USING fts5(a); INSERT INTO f VALUES ('word');
         CREATE TRIGGER g AFTER INSERT ON t BEGIN SELECT CASE 1 WHEN 1 THEN 2 END; DELETE FROM t; END"
    );
    let objects = contract::dump_rebuilds(&database.url(), &sql, Contents::SchemaAndRows).await;
    let expected = "table child, table f, table parent, table t, index i, view v, trigger g";
    assert_eq!(objects.join(", "), expected);
    assert_eq!(database.count("t, f('word')").await, 5);
    contract::dump_rebuilds("sqlite::memory:", &sql, Contents::SchemaAndRows).await;
}
