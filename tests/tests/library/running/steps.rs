//! Steps that are not atomic, and several targets in one history.

use std::time::Duration;

use dunlin::stores::{MemoryStore, PostgresStore};
use dunlin::targets::{PostgresTarget, RedisStep, RedisTarget, ScriptTarget};
use dunlin::{
    BoxError, Down, Effects, ErrorClass, ErrorKind, Language, Migrator, Op, OperationState,
    Resolution, Ruling, SourceFile, Step, Text, Up, op,
};
use dunlin_tests::{Postgres, Redis};
use redis::AsyncCommands;

use super::{Database, Notes, PATIENCE, failure, ids, noting, sql, state};

on_postgres_and_sqlite!(a_backfill_resumes_at_its_checkpoint);

/// Counts to four, and fails the first time that it reaches two.
async fn count(step: &mut Step<Notes>) -> Result<(), BoxError> {
    for number in step.checkpoint::<u32>()?.unwrap_or(0)..4 {
        if step.context().add(number) == 1 && number == 2 {
            return Err("two".into());
        }
        step.save_checkpoint(&(number + 1)).await?;
    }
    Ok(())
}

fn in_memory(operation: Op<Notes>) -> (Migrator<Notes>, Notes) {
    (Migrator::builder(MemoryStore::new()).operation(operation).build().unwrap(), Notes::default())
}

async fn a_backfill_resumes_at_its_checkpoint(database: Database) {
    let target = if matches!(database, Database::Sqlite(_)) { "sqlite" } else { "postgres" };
    let backfill = op("2_count").target(target).idempotent().up(count).nothing_to_undo();
    let migrator = || database.builder().operation(backfill.clone()).build().unwrap();
    let notes = Notes::default();
    let error = migrator().up(&notes).await.unwrap_err();
    assert_eq!(failure(&error).effects, Effects::Partial);
    migrator().up(&notes).await.unwrap();
    assert_eq!(notes.all().concat(), "01223");
    migrator().redo(&notes).await.unwrap();
    assert_eq!(notes.all().concat(), "012230123", "a finished step leaves no checkpoint");
}

#[tokio::test]
async fn any_other_step_is_in_doubt_until_it_is_resolved() {
    let cases = [
        (Resolution::Retry, "01223"),
        (Resolution::Reverted, "0120123"),
        (Resolution::Applied, "012"),
    ];
    for (resolution, expected) in cases {
        let (migrator, notes) = in_memory(op("1_count").up(count));
        assert_eq!(failure(&migrator.up(&notes).await.unwrap_err()).effects, Effects::InDoubt);
        let error = migrator.up(&notes).await.unwrap_err();
        assert!(matches!(error.kind(), ErrorKind::InDoubt(_)), "{error}");
        migrator.decide(&Ruling::Resolve("1".into(), resolution), None).await.unwrap();
        migrator.up(&notes).await.unwrap();
        assert_eq!(notes.all().concat(), expected);
    }
}

#[tokio::test]
async fn a_compensated_step_starts_afresh() {
    let compensated = op("1_count").up(count).compensate(async |step: &mut Step<Notes>| {
        step.context().add(format!("(undo {:?})", step.checkpoint::<u32>()?));
        Ok(())
    });
    let (migrator, notes) = in_memory(compensated);
    assert_eq!(failure(&migrator.up(&notes).await.unwrap_err()).effects, Effects::Compensated);
    migrator.up(&notes).await.unwrap();
    assert_eq!(notes.all().concat(), "012(undo Some(2))0123");
}

#[tokio::test]
async fn a_failed_compensation_leaves_the_step_in_doubt() {
    let (migrator, notes) =
        in_memory(op("1_count").up(count).compensate(async |_| Err("stuck".into())));
    let error = migrator.up(&notes).await.unwrap_err();
    assert_eq!(failure(&error).message, "two; its compensation failed too: stuck");
    assert_eq!(state(&migrator, "1_count").await, OperationState::InDoubt);
}

fn text(language: Language, name: &str, body: &str) -> Text {
    Text::new(language, SourceFile::new(name, body))
}

#[tokio::test]
#[ignore = "needs Postgres and Redis"]
async fn sql_redis_scripts_and_rust_share_one_order() {
    let (database, redis) = (Postgres::database(), Redis::start());
    let script = |word| {
        let body = format!("redis-cli -u \"$DUNLIN_TARGET_CACHE\" RPUSH trail {word}");
        text(Language::Script, "3_script.sh", &body)
    };
    let push = |word| text(Language::Redis, "2_redis.redis", &format!("RPUSH trail {word}"));
    async fn rust(step: &mut Step) -> Result<(), BoxError> {
        let word = format!("rust-{}", step.direction());
        Ok(step.redis()?.rpush("trail", word).await?)
    }
    let migrator = Migrator::builder(PostgresStore::from_url(database.url()).unwrap())
        .target(PostgresTarget::from_url(database.url()).unwrap())
        .named_target("cache", RedisTarget::from_url(redis.url()).unwrap())
        .target(ScriptTarget::new().target_url("cache", redis.url()))
        .operation(sql("5_sql", "INSERT INTO t VALUES (1)").down_text(Text::sql("DELETE FROM t")))
        .operation(op("4_rust").target("cache").up(rust).down(rust))
        .operation(op("3_script").up_text(script("script-up")).down_text(script("script-down")))
        .operation(op("2_redis").up_text(push("redis-up")).down_text(push("redis-down")))
        .operation(sql("1_sql", "CREATE TABLE t (i int)"))
        .build()
        .unwrap();
    let report = migrator.up(&()).await.unwrap();
    assert_eq!(ids(&report), ["1_sql", "2_redis", "3_script", "4_rust", "5_sql"]);
    assert_eq!(database.query("SELECT count(*) FROM t"), "1");
    migrator.run(&(), Down::to("1")).await.unwrap();
    assert_eq!(database.query("SELECT count(*) FROM t"), "0");
    let trail: Vec<String> = redis.query(&["LRANGE", "trail", "0", "-1"]);
    assert_eq!(trail.join(" "), "redis-up script-up rust-up rust-down script-down redis-down");
}

#[tokio::test]
async fn a_missing_target_is_reported_before_anything_runs() {
    let needy = [
        (op("2_needy").up_text(text(Language::Redis, "2.redis", "PING")), "can run Redis files"),
        (noting("2_needy").atomic(), "can run atomic Rust code"),
        (noting("2_needy").target("search"), "called search"),
    ];
    for (operation, reason) in needy {
        let builder = Migrator::builder(MemoryStore::new()).operation(noting("1_first"));
        let (migrator, notes) = (builder.operation(operation).build().unwrap(), Notes::default());
        let error = migrator.up(&notes).await.unwrap_err();
        assert_eq!(error.class(), ErrorClass::Usage);
        assert!(error.to_string().to_lowercase().contains(&reason.to_lowercase()), "{error}");
        assert!(notes.all().is_empty() && migrator.log().await.unwrap().is_empty());
    }
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_replica_that_may_only_read_waits_for_what_it_knows() {
    let database = Postgres::database();
    let reader = format!("reader_{}", database.name());
    database.query(&format!("CREATE ROLE {reader} LOGIN IN ROLE pg_read_all_data"));
    let migrator = |url: String| {
        Migrator::builder(PostgresStore::from_url(url.as_str()).unwrap())
            .target(PostgresTarget::from_url(url).unwrap())
            .operation(sql("1_table", "CREATE TABLE t (i int)"))
            .operation(noting("2_rust"))
            .build()
            .unwrap()
    };
    let (replica, leader) = (migrator(database.url_as(&reader)), migrator(database.url()));
    let notes = Notes::default();
    leader.next(&notes).await.unwrap();
    let error = replica.wait(Up::all(), Duration::from_millis(50)).await.unwrap_err();
    assert_eq!(error.kind().to_string(), "still pending: 2_rust");

    let (waited, applied) = tokio::join!(replica.wait(Up::all(), PATIENCE), leader.up(&notes));
    assert_eq!(ids(&applied.unwrap()), ["2_rust"]);
    assert!(waited.unwrap().is_current());
    assert!(replica.up(&notes).await.unwrap().steps.is_empty());
}
