//! Migrates one Postgres database, and keeps the history in another.
//!
//! The target holds a one-row receipt, which each step moves inside its own transaction. So a step
//! runs exactly once, and the wrong database or a restored one is noticed.
//!
//! `cargo run --example separate_history -- TARGET_URL HISTORY_URL`

#![allow(clippy::print_stdout, reason = "a program's result")]

use dunlin::stores::PostgresStore;
use dunlin::targets::{PostgresStep, PostgresTarget};
use dunlin::{BoxError, Migrator, Step, Text, op};

const ACCOUNTS: &str = "
    CREATE TABLE accounts (name text PRIMARY KEY, cents bigint NOT NULL);
    INSERT INTO accounts VALUES ('house', 0);";

/// It would be wrong to do this twice. The connection is inside the step's transaction.
async fn welcome_bonus(step: &mut Step) -> Result<(), BoxError> {
    let bonus = sqlx::query("UPDATE accounts SET cents = cents + $1").bind(500_i64);
    bonus.execute(step.postgres()?).await?;
    Ok(())
}

pub(crate) fn migrator(target_url: &str, history_url: &str) -> Result<Migrator, BoxError> {
    Ok(Migrator::builder(PostgresStore::from_url(history_url)?)
        .target(PostgresTarget::from_url(target_url)?)
        .operation(op("1_accounts").up_text(Text::sql(ACCOUNTS)))
        .operation(op("2_welcome_bonus").atomic().up(welcome_bonus))
        .build()?)
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let [_, target_url, history_url] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("give the URLs of the target and of the history".into());
    };
    for step in migrator(target_url, history_url)?.up(&()).await?.steps {
        println!("applied {}", step.id);
    }
    Ok(())
}
