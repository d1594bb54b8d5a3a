//! The ways to write an operation, and the places from which to run a migrator.

use std::num::ParseIntError;
use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::routing::get;
use dunlin::stores::{FileStore, MemoryStore, MySqlStore, PostgresStore, RedisStore, SqliteStore};
use dunlin::{
    BoxError, Definition, Down, IntoStore, Migrator, Operation, Reversible, Step, Store,
    async_trait, op,
};
use dunlin_tests::{MariaDb, Postgres, Redis};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Builder as Runtime;

use super::{Notes, failure, ids, noting};

async fn plain_function(step: &mut Step<Notes>) -> Result<(), BoxError> {
    let number: u32 = std::str::from_utf8(b"7")?.parse()?;
    step.context().add(format!("function {number} {}", step.direction()));
    Ok(())
}

struct Typed;

#[async_trait]
impl Operation for Typed {
    type Context = Notes;

    fn definition(&self) -> Definition {
        Definition::new("3_trait")
    }

    async fn up(&self, step: &mut Step<Notes>) -> Result<(), BoxError> {
        step.context().add(serde_json::from_str::<String>(r#""trait up""#)?);
        Ok(())
    }

    fn reversible(self: Arc<Self>) -> Option<Arc<dyn Reversible<Notes>>> {
        Some(self)
    }
}

#[async_trait]
impl Reversible<Notes> for Typed {
    async fn down(&self, step: &mut Step<Notes>) -> Result<(), BoxError> {
        step.context().add("trait down");
        Ok(())
    }
}

#[tokio::test]
async fn closures_functions_and_types_are_operations() {
    let captured = String::from("captured");
    let closure = op("1_closure").nothing_to_undo().up(async move |step: &mut Step<Notes>| {
        tokio::task::yield_now().await;
        step.context().add(&captured);
        Ok(())
    });
    let migrator = Migrator::builder(MemoryStore::new())
        .operation(Typed)
        .operation(op("2_function").up(plain_function).down(plain_function))
        .operation(closure)
        .build()
        .unwrap();
    let notes = Notes::default();
    migrator.up(&notes).await.unwrap();
    migrator.run(&notes, Down::all()).await.unwrap();
    migrator.next(&notes).await.unwrap();
    let expected =
        ["captured", "function 7 up", "trait up", "trait down", "function 7 down", "captured"];
    assert_eq!(notes.all(), expected);
}

#[tokio::test]
async fn an_operations_error_comes_back_with_its_type_and_the_steps_that_finished() {
    let migrator = Migrator::builder(MemoryStore::new())
        .operation(noting("1_fine"))
        .operation(op("2_parse").up(async |_| Ok("x".parse::<u8>().map(drop)?)))
        .build()
        .unwrap();
    let error = migrator.up(&Notes::default()).await.unwrap_err();
    assert!(failure(&error).cause().unwrap().is::<ParseIntError>());
    assert_eq!(error.finished().len(), 1);
    let _: BoxError = error.into();
}

#[async_trait]
trait Service {
    async fn start(&self) -> Result<usize, dunlin::Error>;
}

#[async_trait]
impl Service for Migrator<Notes> {
    async fn start(&self) -> Result<usize, dunlin::Error> {
        self.status().await?;
        Ok(self.up(&Notes::default()).await?.steps.len())
    }
}

async fn handler(State(migrator): State<Migrator<Notes>>) -> String {
    ids(&migrator.up(&Notes::default()).await.unwrap()).concat()
}

async fn through_a_handler(migrator: Migrator<Notes>) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mut client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let router = Router::new().route("/", get(handler)).with_state(migrator);
    tokio::spawn(axum::serve(listener, router).into_future());
    client.write_all(b"GET / HTTP/1.0\r\n\r\n").await.unwrap();
    let mut response = String::new();
    client.read_to_string(&mut response).await.unwrap();
    response
}

/// `store` makes a new value each time, since a store's connections belong to one runtime.
fn runs_from_anywhere<S: Store>(store: impl Fn() -> S) {
    let migrator = |namespace: &str| {
        let builder = Migrator::builder(store().into_store()).namespace(namespace);
        builder.operation(noting("1_first")).build().unwrap()
    };
    let threads = Runtime::new_multi_thread().worker_threads(2).enable_all().build().unwrap();
    threads.block_on(async {
        let spawned = migrator("spawned");
        let task = tokio::spawn(async move { spawned.up(&Notes::default()).await });
        assert_eq!(ids(&task.await.unwrap().unwrap()), ["1_first"]);
        assert!(through_a_handler(migrator("handler")).await.ends_with("1_first"));
        assert_eq!(migrator("method").start().await.unwrap(), 1);
    });
    Runtime::new_current_thread().enable_all().build().unwrap().block_on(async {
        let migrator = migrator("one thread");
        assert_eq!([migrator.start().await.unwrap(), migrator.start().await.unwrap()], [1, 0]);
    });
}

#[test]
fn local_stores_run_from_anywhere() {
    let folder = TempDir::new().unwrap();
    let url = format!("sqlite://{}/history.db", folder.path().display());
    runs_from_anywhere(MemoryStore::new);
    runs_from_anywhere(|| FileStore::new(folder.path().join("history.jsonl")));
    runs_from_anywhere(|| SqliteStore::from_url(url.as_str()).unwrap());
}

#[test]
#[ignore = "needs Postgres, Redis and MariaDB"]
fn network_stores_run_from_anywhere() {
    let (postgres, redis, mariadb) = (Postgres::database(), Redis::start(), MariaDb::database());
    runs_from_anywhere(|| PostgresStore::from_url(postgres.url()).unwrap());
    runs_from_anywhere(|| RedisStore::from_url(redis.url()).unwrap());
    runs_from_anywhere(|| MySqlStore::from_url(mariadb.url()).unwrap());
}

#[cfg(feature = "etcd")]
#[test]
#[ignore = "needs etcd"]
fn the_etcd_store_runs_from_anywhere() {
    let etcd = dunlin_tests::Etcd::start();
    runs_from_anywhere(|| dunlin::stores::EtcdStore::from_url(etcd.url()).unwrap());
}
