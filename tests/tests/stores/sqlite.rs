use dunlin::FaultKind;
use dunlin::stores::{Options, SqliteStore, conformance};
use futures_util::future::join_all;
use sqlx::SqlitePool;
use tempfile::TempDir;

use crate::{append, assert_fault, last_seq, name, store, through_outage};

#[tokio::test]
async fn conforms_and_creates_the_file_only_to_write() {
    let folder = TempDir::new().unwrap();
    let store = store(format!("sqlite://{}/new/app.db", folder.path().display()));
    assert_eq!(last_seq(&*store).await.unwrap(), 0);
    assert_eq!(store.holder(&name()).await.unwrap(), None);
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 0);
    conformance(&*store).await.unwrap();
}

#[tokio::test]
async fn shares_a_file_with_the_application() {
    let folder = TempDir::new().unwrap();
    let url = format!("sqlite://{}/app.db?mode=rwc", folder.path().display());
    let pool = SqlitePool::connect(&url).await.unwrap();
    let open = || SqliteStore::from_pool(pool.clone(), &Options::default().table("a\"b")).unwrap();
    let racers = (0..8).map(async |_| {
        let store = open();
        through_outage(async || append(&store, 1, 2).await).await.map_err(|fault| fault.kind())
    });
    let results = join_all(racers).await;
    assert_eq!(results.iter().filter(|result| **result == Err(FaultKind::Conflict)).count(), 7);
    let (store, writer) = (open(), pool.begin_with("BEGIN IMMEDIATE").await.unwrap());
    assert_fault(append(&store, 3, 3).await, FaultKind::Unreachable, "locked");
    writer.rollback().await.unwrap();
    append(&store, 3, 3).await.unwrap();
    let sql = r#"SELECT count(*), journal_mode FROM "a""b_log", pragma_journal_mode"#;
    let seen: (i64, String) = sqlx::query_as(sql).fetch_one(&pool).await.unwrap();
    assert_eq!(seen, (3, "delete".to_owned()));
}

#[tokio::test]
async fn another_kind_of_file_is_not_empty_history() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, "some notes\n".repeat(50)).unwrap();
    let store = store(format!("sqlite://{}", file.path().display()));
    assert_fault(last_seq(&*store).await, FaultKind::Damaged, "not a database");
}
