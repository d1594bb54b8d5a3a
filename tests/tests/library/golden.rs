//! Histories that format 1 wrote, in each store's own tables and keys, with every kind of event.
//!
//! The files under `tests/golden` are never regenerated: every release has to open them as they are.

use std::collections::BTreeSet;
use std::path::Path;

use dunlin::{Down, Migrator, Op, OperationState, Step, Text, Tombstone, op, stores, targets};
use dunlin_tests::{MariaDb, Postgres, Redis};
use sqlx::{AssertSqlSafe, Connection, SqliteConnection};
use tempfile::TempDir;

const KINDS: &str = "adopted announced checkpoint down failed marked never-ran rebound reopened \
    repaired replaced reset reset-began resolved run-began run-ended sealed skipped target-bound \
    unlocked up";

fn golden(store: &str, file: &str) -> String {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("golden/format-1");
    std::fs::read_to_string(folder.join(store).join(file)).unwrap()
}

async fn load_sqlite(folder: &TempDir, name: &str, dump: String) -> String {
    let url = format!("sqlite://{}", folder.path().join(name).display());
    let mut connection = SqliteConnection::connect(&format!("{url}?mode=rwc")).await.unwrap();
    sqlx::raw_sql(AssertSqlSafe(dump)).execute(&mut connection).await.unwrap();
    connection.close().await.unwrap();
    url
}

fn table(id: &str, name: &str) -> Op {
    op(id).target("app").up_text(Text::sql(format!("CREATE TABLE {name} (n int)")))
}

/// Each history has a SQLite target, `app`, and another, `own`, of its store's kind if there is one.
async fn continues(name: &str, store: String, own: Option<String>) {
    let folder = TempDir::new().unwrap();
    let app = load_sqlite(&folder, "app.db", golden(name, "app.sql")).await;
    let own = match own {
        Some(url) => url,
        None => load_sqlite(&folder, "own.db", golden(name, "own.sql")).await,
    };
    let target = |url: String| targets::open(&url.into(), &targets::Options::default()).unwrap();
    let backfill = op("8_backfill").target("own").idempotent().up(async |step: &mut Step| {
        assert_eq!(step.checkpoint::<String>()?.unwrap(), "after \"é\"");
        Ok(())
    });
    let migrator =
        Migrator::builder(stores::open(&store.into(), &stores::Options::default()).unwrap())
            .named_target("app", target(app))
            .named_target("own", target(own))
            .environment("prod")
            .tombstone(Tombstone::new("1_retired"))
            .operation(op("3_squashed").target("app").replaces("2_people").replaces("3_orders"))
            .operation(table("4_repaired", "edited"))
            .operations(
                ["5_adopted", "5.1_resolved", "6_marked"]
                    .map(|id| op(id).target("own"))
                    .into_iter()
                    .collect(),
            )
            .operation(backfill.nothing_to_undo())
            .operation(table("9_new", "new").down_text(Text::sql("DROP TABLE new")))
            .build()
            .unwrap();

    let log = serde_json::to_value(migrator.log().await.unwrap()).unwrap();
    let kinds =
        log.as_array().unwrap().iter().map(|record| record["event"]["kind"].as_str().unwrap());
    assert_eq!(kinds.collect::<BTreeSet<_>>(), KINDS.split(' ').collect());
    let status = migrator.check(dunlin::Up::all()).await.unwrap();
    let states: Vec<_> = status.operations.iter().map(|row| (row.id.as_str(), row.state)).collect();
    assert_eq!(
        states,
        [
            ("1_retired", OperationState::Retired),
            ("3_squashed", OperationState::Applied),
            ("4_repaired", OperationState::Applied),
            ("5_adopted", OperationState::Applied),
            ("5.1_resolved", OperationState::Applied),
            ("6_marked", OperationState::Applied),
            ("7_deleted", OperationState::Missing),
            ("8_backfill", OperationState::Failed),
            ("9_new", OperationState::Pending),
        ]
    );

    assert_eq!(migrator.up(&()).await.unwrap().steps.len(), 2);
    assert!(migrator.status().await.unwrap().is_current());
    let objects = async || migrator.targets().next().unwrap().1.objects().await.unwrap();
    assert!(objects().await.contains(&"table deleted".to_owned()));
    assert_eq!(migrator.run(&(), Down::to("6").from_log()).await.unwrap().steps.len(), 3);
    assert_eq!(objects().await, ["table orders", "table people", "table repaired"]);
}

#[tokio::test]
async fn a_file_of_format_1_continues() {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("history.jsonl");
    std::fs::write(&path, golden("file", "store.jsonl")).unwrap();
    continues("file", format!("file://{}", path.display()), None).await;
}

#[tokio::test]
async fn sqlite_tables_of_format_1_continue() {
    let folder = TempDir::new().unwrap();
    let url = load_sqlite(&folder, "store.db", golden("sqlite", "store.sql")).await;
    continues("sqlite", url.clone(), Some(url)).await;
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn postgres_tables_of_format_1_continue() {
    let database = Postgres::database();
    database.query(&golden("postgres", "store.sql"));
    continues("postgres", database.url(), Some(database.url())).await;
}

#[tokio::test]
#[ignore = "needs MariaDB"]
async fn mysql_tables_of_format_1_continue() {
    let database = MariaDb::database();
    database.query(&golden("mysql", "store.sql"));
    continues("mysql", database.url(), Some(database.url())).await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn redis_keys_of_format_1_continue() {
    let server = Redis::start();
    for line in golden("redis", "store.jsonl").lines() {
        let command: Vec<String> = serde_json::from_str(line).unwrap();
        server.query::<()>(&command.iter().map(String::as_str).collect::<Vec<_>>());
    }
    continues("redis", server.url(), Some(server.url())).await;
}

#[cfg(feature = "etcd")]
#[tokio::test]
#[ignore = "needs etcd"]
async fn etcd_keys_of_format_1_continue() {
    let server = dunlin_tests::Etcd::start();
    let host = format!("127.0.0.1:{}", server.ports()[0]);
    let mut client = etcd_client::Client::connect([host], None).await.unwrap();
    for line in golden("etcd", "store.jsonl").lines() {
        let (key, value): (String, String) = serde_json::from_str(line).unwrap();
        client.put(key, value, None).await.unwrap();
    }
    continues("etcd", server.url(), None).await;
}
