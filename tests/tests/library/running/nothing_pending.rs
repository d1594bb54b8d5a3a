//! What an `up` costs when there is nothing to do.

use std::sync::Arc;

use dunlin::stores::{MemoryStore, Options, open};
use dunlin::{IntoStore, Migrator, Step, Store, op};
use dunlin_tests::{Postgres, Proxy, Redis};

/// Its only run leaves a log of `records` records, in a namespace whose name is always as long.
fn migrator(store: impl IntoStore, records: u64) -> Migrator {
    let chatty = op("1_chatty").up(async move |step: &mut Step| {
        // The run begins and ends, and the step is announced and finishes.
        for _ in 4..records {
            step.save_checkpoint(&0).await?;
        }
        Ok(())
    });
    Migrator::builder(store).namespace(format!("{records:06}")).operation(chatty).build().unwrap()
}

async fn copy(from: &Migrator, to: &Arc<dyn Store>, records: u64) {
    let entries = from.store().read(from.namespace(), 1, usize::MAX).await.unwrap();
    assert_eq!(entries.len() as u64, records);
    let mut end = None;
    for page in entries.chunks(5000) {
        to.append(from.namespace(), end, page).await.unwrap();
        end = page.last().map(|entry| entry.head());
    }
}

#[tokio::test]
#[ignore = "needs Postgres and Redis"]
async fn the_traffic_is_the_same_for_ten_records_and_a_hundred_thousand() {
    let mut logs = Vec::new();
    for records in [10, 100_000] {
        let original = migrator(MemoryStore::new(), records);
        original.up(&()).await.unwrap();
        logs.push((original, records));
    }
    let (postgres, redis) = (Postgres::database(), Redis::start());
    let proxies = [postgres.server().port(), redis.port()].map(Proxy::start);
    let urls = [postgres.url_through(proxies[0].port()), redis.url_through(proxies[1].port())];
    for (proxy, url) in proxies.iter().zip(urls) {
        let store = open(&url.into(), &Options::default()).unwrap();
        let mut bytes = Vec::new();
        for (original, records) in &logs {
            copy(original, &store, *records).await;
            proxy.reset_counts();
            assert!(migrator(store.clone(), *records).up(&()).await.unwrap().steps.is_empty());
            assert_eq!(proxy.round_trips(), 1, "{store:?}");
            bytes.push(proxy.bytes_received());
        }
        println!("{store:?} sent {bytes:?} bytes");
        // The last record's number is longer, and its time may be.
        assert!(bytes[0].abs_diff(bytes[1]) <= 24, "{store:?} sent {bytes:?}");
    }
}
