//! Rust code inside the target's transaction.

use std::time::Duration;

use dunlin::stores::MemoryStore;
use dunlin::targets::{PostgresTarget, SqliteTarget};
use dunlin::{Builder, Effects, Migrator, Namespace, Notice, Op, OperationState, Step, Up, op};
use dunlin_tests::{Postgres, Proxy};
use futures_util::future::join_all;

use super::{Database, Notes, execute, failure, ids, insert, sql, state};

on_postgres_and_sqlite!(
    racing_migrators_apply_it_once,
    an_error_rolls_it_back_and_the_next_run_tries_again,
    it_cannot_commit_early_or_save_a_checkpoint,
    a_single_transaction_holds_sql_and_rust,
);

fn inserting(id: &str) -> Op<Notes> {
    op(id).atomic().up(async |step| insert(step).await.map(drop))
}

async fn racing_migrators_apply_it_once(database: Database) {
    let notes = Notes::default();
    let reversible =
        inserting("2_rust").down(async |step| execute(step, "DELETE FROM effects").await);
    let migrators =
        [(); 6].map(|()| database.builder().operation(reversible.clone()).build().unwrap());
    let reports = join_all(migrators.iter().map(|migrator| migrator.up(&notes))).await;
    assert_eq!(reports.into_iter().map(|report| report.unwrap().steps.len()).sum::<usize>(), 2);
    assert_eq!(database.effects().await, ["2_rust"]);
    migrators[0].undo(&notes).await.unwrap();
    assert_eq!(database.effects().await, [""; 0]);
}

async fn an_error_rolls_it_back_and_the_next_run_tries_again(database: Database) {
    let flaky = op("2_flaky").atomic().up(async |step| match insert(step).await? {
        1 => execute(step, "SELECT * FROM nowhere").await,
        2 => Err("not yet".into()),
        _ => Ok(()),
    });
    let (migrator, notes) =
        (database.builder().operation(flaky).build().unwrap(), Notes::default());
    for cause in ["nowhere", "not yet"] {
        let error = migrator.up(&notes).await.unwrap_err();
        assert_eq!(failure(&error).effects, Effects::RolledBack);
        assert!(error.to_string().contains(cause), "{error}");
        assert_eq!(database.effects().await, [""; 0]);
        assert_eq!(state(&migrator, "2_flaky").await, OperationState::Failed);
    }
    assert_eq!(ids(&migrator.up(&notes).await.unwrap()), ["2_flaky"]);
    assert_eq!(database.effects().await, ["2_flaky"]);
}

async fn it_cannot_commit_early_or_save_a_checkpoint(database: Database) {
    let saving = op("2_rust").atomic().up(async |step| {
        insert(step).await?;
        Ok(step.save_checkpoint(&1).await?)
    });
    let committing = op("2_rust").atomic().up(async |step| {
        insert(step).await?;
        execute(step, "COMMIT").await
    });
    // Postgres cannot vouch for whatever the code may have run after its transaction ended.
    let after_commit = match database {
        Database::Postgres(_) => OperationState::InDoubt,
        Database::Sqlite(_) => OperationState::Failed,
    };
    for (operation, expected) in [(saving, OperationState::Failed), (committing, after_commit)] {
        let migrator = database.builder().operation(operation).build().unwrap();
        migrator.up(&Notes::default()).await.unwrap_err();
        assert_eq!(database.effects().await, [""; 0]);
        assert_eq!(state(&migrator, "2_rust").await, expected);
    }
}

async fn a_single_transaction_holds_sql_and_rust(database: Database) {
    let notes = Notes::default();
    let with_last = |text| {
        database.builder().operation(inserting("2_rust")).operation(sql("3_sql", text)).build()
    };
    let broken = with_last("SELECT * FROM nowhere").unwrap();
    broken.next(&notes).await.unwrap();
    let error = broken.run(&notes, Up::all().single_transaction()).await.unwrap_err();
    assert_eq!(failure(&error).id, "3_sql");
    assert_eq!(database.effects().await, [""; 0]);
    let mended = with_last("INSERT INTO effects VALUES ('3_sql')").unwrap();
    mended.run(&notes, Up::all().single_transaction()).await.unwrap();
    assert_eq!(database.effects().await, ["2_rust", "3_sql"]);
}

/// Notes each retry, and gives up on a lock after a moment.
fn impatient(builder: Builder<Notes>, notes: &Notes) -> Builder<Notes> {
    let notes = notes.clone();
    builder.lock_wait(Duration::from_millis(50)).observer(
        move |_: &Namespace, notice: Notice<'_>| {
            if matches!(notice, Notice::Retrying { .. }) {
                notes.add("retrying");
            }
        },
    )
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_step_that_waits_too_long_for_a_table_is_tried_again() {
    let in_sql = sql("2_blocked", "INSERT INTO effects VALUES ('2_blocked')");
    for operation in [inserting("2_blocked"), in_sql] {
        let (database, notes) = (Database::postgres(), Notes::default());
        let migrator = |retries| {
            let builder = impatient(database.builder(), &notes).lock_retries(retries);
            builder.operation(operation.clone()).build().unwrap()
        };
        migrator(0).next(&notes).await.unwrap();
        let mut blocker = database.connect().await;
        blocker.column("BEGIN").await;
        blocker.column("LOCK TABLE effects").await;

        let error = migrator(2).up(&notes).await.unwrap_err();
        assert_eq!((failure(&error).effects, notes.count("retrying")), (Effects::RolledBack, 2));
        assert!(error.to_string().contains("lock timeout"), "{error}");

        let patient = migrator(1000);
        let release = async {
            super::eventually("a third retry", async || notes.count("retrying") > 2).await;
            blocker.column("COMMIT").await;
        };
        tokio::join!(patient.up(&notes), release).0.unwrap();
        assert_eq!(database.effects().await, ["2_blocked"]);
    }
}

#[tokio::test]
async fn a_step_that_finds_sqlite_locked_is_tried_again() {
    let (database, notes) = (Database::sqlite(), Notes::default());
    let target = SqliteTarget::from_url(database.url()).unwrap();
    // The lock is taken in mid-run, after the receipt was claimed.
    let pause = op("2_pause").up(async |step: &mut Step<Notes>| {
        step.context().add("paused");
        step.context().wait_for("locked").await;
        Ok(())
    });
    let migrator = impatient(Migrator::builder(MemoryStore::new()).target(target), &notes)
        .lock_retries(1000)
        .operation(sql("1_effects", "CREATE TABLE effects (name text)"))
        .operation(pause)
        .operation(inserting("3_blocked"))
        .build()
        .unwrap();
    let block = async {
        notes.wait_for("paused").await;
        let mut blocker = database.connect().await;
        blocker.column("BEGIN IMMEDIATE").await;
        notes.add("locked");
        notes.wait_for("retrying").await;
        blocker.column("COMMIT").await;
    };
    tokio::join!(migrator.up(&notes), block).0.unwrap();
    assert_eq!(database.effects().await, ["3_blocked"]);
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_lost_connection_is_settled_from_the_receipt() {
    // Before the commit the step runs again. After it, it does not.
    for (lost_reply, attempts) in [("SELECT 'last'", 2), ("COMMIT", 1)] {
        let database = Postgres::database();
        let proxy = std::sync::Arc::new(Proxy::start(database.server().port()));
        let target = PostgresTarget::from_url(database.url_through(proxy.port())).unwrap();
        let trap = proxy.clone();
        let operation = op("2_rust").atomic().up(async move |step| {
            if insert(step).await? == 1 {
                trap.swallow_reply_to(lost_reply);
            }
            execute(step, "SELECT 'last'").await
        });
        let migrator = Migrator::builder(MemoryStore::new())
            .target(target)
            .operation(sql("1_effects", "CREATE TABLE effects (name text)"))
            .operation(operation);
        let notes = Notes::default();
        let report = migrator.build().unwrap().up(&notes).await.unwrap();
        assert_eq!(ids(&report), ["1_effects", "2_rust"]);
        assert_eq!((proxy.swallowed(), notes.count("2_rust")), (1, attempts));
        assert_eq!(database.query("SELECT name FROM effects"), "2_rust");
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn rust_code_may_pause_in_its_transaction_for_longer_than_a_frozen_runner_may() {
    let (database, notes) = (Database::postgres(), Notes::default());
    let lease = Duration::from_millis(400);
    let pausing = op("2_pausing").atomic().up(async move |step| {
        insert(step).await?;
        tokio::time::sleep(lease * 3).await;
        Ok(())
    });
    let migrator = database.builder().lease(lease).operation(pausing).build().unwrap();
    migrator.run(&notes, Up::all().single_transaction()).await.unwrap();
    assert_eq!((database.effects().await, notes.count("2_pausing")), (vec!["2_pausing".into()], 1));
}
