use dunlin::stores::{MySqlStore, Options, conformance};
use dunlin::{FaultKind, Holder};
use dunlin_tests::MariaDb;
use futures_util::future::join_all;
use sqlx::mysql::MySqlPoolOptions;

use crate::{LEASE, append, assert_fault, entry, last_seq, name, padded, store};

#[tokio::test]
#[ignore = "needs MariaDB"]
async fn conforms_on_the_applications_pool() {
    let pool = MySqlPoolOptions::new().max_connections(2).connect_lazy(&MariaDb::database().url());
    conformance(&MySqlStore::from_pool(pool.unwrap(), &Options::default()).unwrap()).await.unwrap();
}

#[tokio::test]
#[ignore = "needs MariaDB"]
async fn conforms_whatever_the_defaults_and_survives_a_crash() {
    let server = MariaDb::start_with(&[
        "autocommit=0",
        "sql_mode=ANSI,NO_BACKSLASH_ESCAPES",
        "max_allowed_packet=8M",
    ]);
    let database = server.create_database();
    let racers = (0..16).map(async |_| {
        store(database.url()).try_lock(&name(), &Holder::current(), LEASE).await.unwrap()
    });
    assert_eq!(join_all(racers).await.into_iter().filter(|won| *won).count(), 1);
    let history = store(database.url());
    conformance(&*history).await.unwrap();
    append(&*history, 1, 2).await.unwrap();
    let oversize = history.append(&name(), Some(entry(2).head()), &[padded(3, 5 << 20)]).await;
    assert_fault(oversize, FaultKind::Failed, "max_allowed_packet");
    assert_fault(
        last_seq(&*store(database.url_as("root:wrong"))).await,
        FaultKind::Denied,
        "denied",
    );
    assert_fault(last_seq(&*store(database.url() + "x")).await, FaultKind::Denied, "database");
    server.kill();
    assert_fault(last_seq(&*history).await, FaultKind::Unreachable, "mysql://");
    server.start_again();
    assert_eq!(last_seq(&*history).await.unwrap(), 2);
}
