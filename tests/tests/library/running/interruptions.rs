//! Panics, dropped futures, cancellation, timeouts and starved pools.

use std::future::pending;
use std::time::Duration;

use dunlin::stores::{Options, PostgresStore, RedisStore, SqliteStore};
use dunlin::targets::{PostgresTarget, SqliteTarget};
use dunlin::{
    Builder, Cancellation, Effects, ErrorClass, Holder, Migrator, Namespace, OperationState, Step,
    Store, op,
};
use dunlin_tests::{Postgres, Redis};
use sqlx::postgres::PgPoolOptions;
use sqlx::sqlite::SqlitePoolOptions;
use sqlx::{PgPool, SqlitePool};

use super::{Database, Notes, eventually, execute, failure, ids, insert, noting, sql, state};

on_postgres_and_sqlite!(
    a_failed_file_leaves_no_lock_and_a_clean_pool,
    a_panic_leaves_a_true_log_no_lock_and_a_clean_pool,
    a_dropped_future_leaves_a_true_log_no_lock_and_a_clean_pool,
    a_cancellation_stops_a_statement,
    a_step_and_a_statement_can_time_out,
);

/// No test could outwait it, so a lock that is free was released.
const LONG_LEASE: Duration = Duration::from_secs(3600);

/// The application's pool, which has one connection.
enum Pool {
    Postgres(PgPool),
    Sqlite(SqlitePool),
}

impl Pool {
    async fn of(database: &Database) -> Self {
        let url = database.url();
        match database {
            Database::Postgres(_) => {
                Self::Postgres(PgPoolOptions::new().max_connections(1).connect(&url).await.unwrap())
            }
            Database::Sqlite(_) => {
                let (options, url) = (SqlitePoolOptions::new(), format!("{url}?mode=rwc"));
                Self::Sqlite(options.max_connections(1).connect(&url).await.unwrap())
            }
        }
    }

    fn builder(&self) -> Builder<Notes> {
        let options = Options::default();
        let builder = match self {
            Self::Postgres(pool) => {
                Migrator::builder(PostgresStore::from_pool(pool.clone(), &options).unwrap())
                    .target(PostgresTarget::from_pool(pool.clone()))
            }
            Self::Sqlite(pool) => {
                Migrator::builder(SqliteStore::from_pool(pool.clone(), &options).unwrap())
                    .target(SqliteTarget::from_pool(pool.clone()))
            }
        };
        builder.lease(LONG_LEASE).operation(sql("1_effects", "CREATE TABLE effects (name text)"))
    }

    /// A write through the pool must commit, and bring nothing of the step's with it.
    async fn assert_clean(&self, database: &Database) {
        let write = "INSERT INTO effects VALUES ('application')";
        match self {
            Self::Postgres(pool) => drop(sqlx::query(write).execute(pool).await.unwrap()),
            Self::Sqlite(pool) => drop(sqlx::query(write).execute(pool).await.unwrap()),
        }
        assert_eq!(database.effects().await, ["application"]);
    }
}

async fn a_failed_file_leaves_no_lock_and_a_clean_pool(database: Database) {
    let pool = Pool::of(&database).await;
    let failing = sql("2_bad", "INSERT INTO effects VALUES ('2_bad'); SELECT * FROM nowhere");
    let migrator = pool.builder().operation(failing).build().unwrap();
    let error = migrator.up(&Notes::default()).await.unwrap_err();
    assert_eq!(failure(&error).effects, Effects::RolledBack);
    assert_eq!(migrator.holder().await.unwrap(), None);
    pool.assert_clean(&database).await;
}

async fn pool_of_one_with_a_statement_timeout(url: &str) -> sqlx::PgPool {
    let url = format!("{url}?options=-c%20statement_timeout%3D400");
    PgPoolOptions::new().max_connections(1).connect(&url).await.unwrap()
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn the_wait_for_a_rival_outlasts_the_pools_statement_timeout() {
    let database = Postgres::database();
    let pool = pool_of_one_with_a_statement_timeout(&database.url()).await;
    let rival = PostgresStore::from_url(database.url()).unwrap();
    let lease = Duration::from_millis(1500);
    assert!(rival.try_lock(&Namespace::default(), &Holder::current(), lease).await.unwrap());
    let migrator = Pool::Postgres(pool).builder().build().unwrap();
    assert_eq!(ids(&migrator.up(&Notes::default()).await.unwrap()), ["1_effects"]);
}

async fn a_panic_leaves_a_true_log_no_lock_and_a_clean_pool(database: Database) {
    let (pool, notes) = (Pool::of(&database).await, Notes::default());
    let panicking = op("2_rust").atomic().up(async |step| {
        assert!(insert(step).await? > 1, "the first time");
        Ok(())
    });
    let migrator = pool.builder().operation(panicking).build().unwrap();
    let error = migrator.up(&notes).await.unwrap_err();
    assert_eq!(failure(&error).message, "it panicked: the first time");
    assert_eq!(state(&migrator, "2_rust").await, OperationState::Failed);
    assert_eq!(migrator.holder().await.unwrap(), None);
    pool.assert_clean(&database).await;
    migrator.up(&notes).await.unwrap();
    assert_eq!(database.effects().await, ["2_rust", "application"]);
}

async fn a_dropped_future_leaves_a_true_log_no_lock_and_a_clean_pool(database: Database) {
    let (pool, notes) = (Pool::of(&database).await, Notes::default());
    let atomic = op("2_atomic").atomic().up(async |step| match insert(step).await? {
        1 => pending().await,
        _ => Ok(()),
    });
    let other = op("3_other").up(async |step: &mut Step<Notes>| {
        step.context().add("3_other");
        pending().await
    });
    let migrator = pool.builder().operation(atomic).operation(other).build().unwrap();
    let drop_in = async |id| {
        tokio::select! {
            result = migrator.up(&notes) => panic!("the run ended: {result:?}"),
            () = notes.wait_for(id) => {}
        }
        eventually("a free lock", async || migrator.holder().await.unwrap().is_none()).await;
        state(&migrator, id).await
    };
    assert_eq!(drop_in("2_atomic").await, OperationState::Pending);
    pool.assert_clean(&database).await;
    assert_eq!(drop_in("3_other").await, OperationState::InDoubt);
    assert_eq!(database.effects().await, ["2_atomic", "application"]);
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_step_may_hold_the_pools_only_connection_and_outlast_its_statement_timeout() {
    let database = Postgres::database();
    let pool = pool_of_one_with_a_statement_timeout(&database.url()).await;
    let shared = pool.clone();
    let holding = op("3_holding").idempotent().up(async move |step: &mut Step<Notes>| {
        let _connection = shared.acquire().await?;
        Ok(step.save_checkpoint(&1).await?)
    });
    let builder = Pool::Postgres(pool.clone()).builder().operation(holding);
    let migrator = builder.operation(sql("2_slow", "SELECT pg_sleep(0.6)")).build().unwrap();
    assert_eq!(migrator.up(&Notes::default()).await.unwrap().steps.len(), 3);
    let limit: String =
        sqlx::query_scalar("SHOW statement_timeout").fetch_one(&pool).await.unwrap();
    assert_eq!(limit, "400ms");
}

fn endless(database: &Database) -> &'static str {
    match database {
        Database::Postgres(_) => "INSERT INTO effects VALUES ('slow'); SELECT pg_sleep(600)",
        Database::Sqlite(_) => {
            "INSERT INTO effects VALUES ('slow'); \
             WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT count(*) FROM n"
        }
    }
}

async fn a_cancellation_stops_a_statement(database: Database) {
    let (cancellation, notes, text) = (Cancellation::new(), Notes::default(), endless(&database));
    let slow = op("2_slow").atomic().up(async move |step: &mut Step<Notes>| {
        step.context().add("started");
        execute(step, text).await
    });
    let builder = database.builder().cancellation(&cancellation).grace(Duration::from_secs(1));
    let migrator = builder.operation(slow).build().unwrap();
    let cancel = async {
        notes.wait_for("started").await;
        cancellation.cancel();
    };
    let error = tokio::join!(migrator.up(&notes), cancel).0.unwrap_err();
    assert_eq!(
        (error.class(), failure(&error).effects),
        (ErrorClass::Cancelled, Effects::RolledBack)
    );
    assert_eq!(database.effects().await, [""; 0]);
    assert_eq!(migrator.holder().await.unwrap(), None);
}

#[tokio::test]
async fn a_step_sees_a_cancellation_and_may_finish() {
    let (database, cancellation) = (Database::sqlite(), Cancellation::new());
    let switch = cancellation.clone();
    let graceful = op("2_graceful").up(async move |step: &mut Step<Notes>| {
        assert!(!step.is_cancelled());
        switch.cancel();
        step.cancelled().await;
        Ok(())
    });
    let builder = database.builder().cancellation(&cancellation).operation(graceful);
    let migrator = builder.operation(noting("3_later")).build().unwrap();
    let error = migrator.up(&Notes::default()).await.unwrap_err();
    assert_eq!((error.class(), error.finished().len()), (ErrorClass::Cancelled, 2));
    assert_eq!(state(&migrator, "3_later").await, OperationState::Pending);
}

async fn a_step_and_a_statement_can_time_out(database: Database) {
    let (limit, notes, text) = (Duration::from_millis(200), Notes::default(), endless(&database));
    database.builder().build().unwrap().up(&notes).await.unwrap();
    let in_rust = op("2_slow").atomic().up(async move |step| execute(step, text).await);
    let deaf = op("2_slow").atomic().up(async |step| {
        insert(step).await?;
        pending().await
    });
    let mut cases = vec![
        database.builder().step_timeout(limit).operation(sql("2_slow", text)),
        database.builder().step_timeout(limit).operation(in_rust.clone()),
        database.builder().step_timeout(limit).operation(deaf),
        database.builder().statement_timeout(limit).operation(sql("2_slow", text)),
    ];
    if matches!(database, Database::Postgres(_)) {
        cases.push(database.builder().statement_timeout(limit).operation(in_rust));
    }
    for builder in cases {
        let error = builder.build().unwrap().up(&notes).await.unwrap_err();
        let failure = failure(&error);
        assert_eq!(failure.effects, Effects::RolledBack, "{error}");
        assert!(
            ["timed out", "timeout"].iter().any(|why| failure.message.contains(why)),
            "{error}"
        );
        assert_eq!(database.effects().await, [""; 0]);
    }
}

/// A rival tries for the lock all the while that the runtime's only thread is blocked.
async fn keeps_the_lock_while_blocked<S: Store>(
    store: impl Fn() -> S + Clone + Send + Sync + 'static,
) {
    const LEASE: Duration = Duration::from_millis(1500);
    let builder = Migrator::builder(store()).lease(LEASE);
    let blocking = op("1_blocking").up(async move |_: &mut Step| {
        let rival = std::thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.unwrap().block_on(async {
                let (store, namespace, rival) = (store(), Namespace::default(), Holder::current());
                for _ in 0..30 {
                    assert!(!store.try_lock(&namespace, &rival, LEASE).await.unwrap());
                    tokio::time::sleep(LEASE / 10).await;
                }
            });
        });
        rival.join().map_err(|_| "the rival won the lock".into())
    });
    let report = builder.operation(blocking).build().unwrap().up(&()).await.unwrap();
    assert_eq!(ids(&report), ["1_blocking"]);
}

#[tokio::test]
#[ignore = "needs Postgres"]
async fn a_step_that_blocks_its_thread_keeps_a_lease_in_postgres() {
    let database = Postgres::database();
    keeps_the_lock_while_blocked(move || PostgresStore::from_url(database.url()).unwrap()).await;
}

#[tokio::test]
#[ignore = "needs Redis"]
async fn a_step_that_blocks_its_thread_keeps_a_lease_in_redis() {
    let redis = Redis::start();
    let url = redis.url();
    keeps_the_lock_while_blocked(move || RedisStore::from_url(url.as_str()).unwrap()).await;
}
