//! Several crates' operations in one application.

use std::time::Duration;

use dunlin::stores::MemoryStore;
use dunlin::{ErrorClass, Migrator, Operations, Sequence, Step, op};
use futures_util::future::join_all;

use super::{Database, Notes, ids, insert, noting, sql};

on_postgres_and_sqlite!(crates_with_the_same_ids_share_a_database_in_order);

/// The context of another crate.
#[derive(Clone)]
struct Queue(Notes);

async fn crates_with_the_same_ids_share_a_database_in_order(database: Database) {
    let notes = Notes::default();
    let sequence = || {
        let library = database.builder().namespace("library").build().unwrap();
        let store = || library.store().clone();
        let target = || library.targets().next().unwrap().1.clone();
        let queue = Migrator::builder(store())
            .namespace("queue")
            .target(target())
            .operation(sql("1_effects", "INSERT INTO effects VALUES ('queue')"))
            .operation(op("2_rust").up(async |step: &mut Step<Queue>| {
                step.context().0.add(step.namespace());
                Ok(())
            }));
        let own = Migrator::builder(store())
            .target(target())
            .operation(op("1_own").atomic().up(async |step| insert(step).await.map(drop)));
        Sequence::new()
            .then(library, notes.clone())
            .then(queue.build().unwrap(), Queue(notes.clone()))
            .then(own.build().unwrap(), notes.clone())
    };
    let plans = sequence().plan().await.unwrap();
    let plans: Vec<_> =
        plans.iter().map(|(name, plan)| (name.as_str(), plan.steps().len())).collect();
    assert_eq!(plans, [("library", 1), ("queue", 2), ("default", 1)]);
    let error = sequence().wait(Duration::ZERO).await.unwrap_err();
    assert_eq!((error.namespace.as_str(), error.error.class()), ("library", ErrorClass::Pending));

    let replicas =
        [(); 4].map(|()| sequence()).map(|all| tokio::spawn(async move { all.up().await }));
    for replica in join_all(replicas).await {
        replica.unwrap().unwrap();
    }
    assert_eq!(notes.all(), ["queue", "1_own"]);
    assert_eq!(database.effects().await, ["1_own", "queue"]);
    for (_, status) in sequence().status().await.unwrap() {
        assert!(status.is_current() && status.warnings.is_empty(), "{status:?}");
    }
}

#[tokio::test]
async fn a_sequence_stops_at_a_failure_and_refuses_a_shared_log() {
    let (store, notes) = (MemoryStore::new(), Notes::default());
    let sequence = |names: [&str; 3]| {
        let failing = op("1_b").up(async |_| Err("no".into()));
        let members = names.into_iter().zip([noting("1_a"), failing, noting("1_c")]);
        members.fold(Sequence::new(), |sequence, (name, operation)| {
            let builder = Migrator::builder(store.clone()).namespace(name).operation(operation);
            sequence.then(builder.build().unwrap(), notes.clone())
        })
    };
    let error = sequence(["a", "b", "a"]).up().await.unwrap_err();
    assert_eq!((error.error.class(), notes.all().len()), (ErrorClass::Usage, 0));

    let error = sequence(["a", "b", "c"]).up().await.unwrap_err();
    assert!(error.to_string().starts_with("in namespace b: 1_b failed"), "{error}");
    assert_eq!(ids(&error.finished[0].1), ["1_a"]);
    assert_eq!(notes.all(), ["1_a"]);
}

#[tokio::test]
async fn merged_sets_share_one_order() {
    let set = |ids: [&str; 2]| ids.into_iter().map(noting).collect::<Operations<Notes>>();
    let build = |merged| Migrator::builder(MemoryStore::new()).operations(merged).build();
    let migrator = build(set(["1_a", "3_c"]).merge(set(["2_b", "4_d"]))).unwrap();
    assert_eq!(ids(&migrator.up(&Notes::default()).await.unwrap()), ["1_a", "2_b", "3_c", "4_d"]);
    let error = build(set(["1_a", "3_c"]).merge(set(["1_a", "4_d"]))).unwrap_err();
    assert!(error.to_string().contains("1_a"), "{error}");
}

#[test]
fn a_file_and_rust_code_cannot_share_a_version() {
    let builder = Migrator::builder(MemoryStore::new()).operation(super::sql("2_a", "SELECT 1"));
    let error = builder.operation(noting("02_b")).build().unwrap_err();
    assert!(error.to_string().contains("02_b and 2_a have the same version"), "{error}");
}
