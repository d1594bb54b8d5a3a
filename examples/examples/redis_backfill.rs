//! Gives every `user:*` hash in Redis a plan, with history in Postgres. Stop or kill it at any
//! moment, and the next run goes on from the last checkpoint.
//!
//! `cargo run --example redis_backfill -- REDIS_URL POSTGRES_URL`

#![allow(clippy::print_stdout, reason = "a program's result")]

use dunlin::stores::PostgresStore;
use dunlin::targets::{KeyWalk, RedisStep, RedisTarget};
use dunlin::{BoxError, Builder, Cancellation, Fault, Migrator, Namespace, Notice, Step, op};

async fn default_plan(step: &mut Step) -> Result<(), BoxError> {
    let mut walk = KeyWalk::new("user:*");
    while let Some(keys) = walk.next(step).await? {
        let mut pipeline = redis::pipe();
        for key in &keys {
            // A key can come twice, from SCAN or after an interruption. HSETNX does no harm then.
            pipeline.hset_nx(key, "plan", "free");
        }
        pipeline.exec_async(step.redis()?).await?;
    }
    Ok(())
}

pub(crate) fn migrator(redis_url: &str, postgres_url: &str) -> Result<Builder, Fault> {
    Ok(Migrator::builder(PostgresStore::from_url(postgres_url)?)
        .target(RedisTarget::from_url(redis_url)?)
        .operation(op("1_default_plan").target("redis").idempotent().up(default_plan)))
}

fn show_progress(_: &Namespace, notice: Notice<'_>) {
    if let Notice::Progress { id, done, .. } = notice {
        println!("{id}: {done} keys");
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let [_, redis_url, postgres_url] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("give a Redis URL and a Postgres URL".into());
    };
    let ctrl_c = Cancellation::new();
    let builder = migrator(redis_url, postgres_url)?.observer(show_progress).cancellation(&ctrl_c);
    tokio::spawn(async move { tokio::signal::ctrl_c().await.map(|()| ctrl_c.cancel()) });
    builder.build()?.up(&()).await?;
    Ok(())
}
