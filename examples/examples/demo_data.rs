//! Seeds a SQLite database with made-up customers, the same ones on every machine.
//!
//! ```sh
//! cargo run --example demo_data -- sqlite://demo.db
//! ```

use dunlin::targets::{SqliteStep, SqliteTarget};
use dunlin::{BoxError, Migrator, Operations, Step, Text, Up, op, stores};
use fake::Fake;
use fake::faker::address::en::CityName;
use fake::faker::name::en::Name;
use fake::rand::SeedableRng;
use fake::rand::rngs::Xoshiro256PlusPlus;

const SCHEMA: &str =
    "CREATE TABLE customers (id INTEGER PRIMARY KEY, name TEXT NOT NULL, city TEXT NOT NULL)";

async fn add_customers(step: &mut Step<()>) -> Result<(), BoxError> {
    // A named generator, because `StdRng` may differ between platforms and releases.
    let mut random = Xoshiro256PlusPlus::seed_from_u64(7);
    for id in 1..=200 {
        sqlx::query("INSERT INTO customers VALUES (?, ?, ?)")
            .bind(id)
            .bind(Name().fake_with_rng::<String, _>(&mut random))
            .bind(CityName().fake_with_rng::<String, _>(&mut random))
            .execute(step.sqlite()?)
            .await?;
    }
    Ok(())
}

pub(crate) async fn migrate_and_seed(url: &str) -> Result<(), BoxError> {
    let migrator = Migrator::builder(stores::SqliteStore::from_url(url)?)
        .target(SqliteTarget::from_url(url)?)
        .operation(op("1_customers").up_text(Text::sql(SCHEMA)))
        .build()?;
    let customers = op("1_demo_customers")
        .tag("demo")
        .atomic()
        .up(add_customers)
        .down_text(Text::sql("DELETE FROM customers WHERE id <= 200"));
    let seeds = migrator.seeds(Operations::new().with(customers))?;

    migrator.up(&()).await?;
    seeds.run(&(), Up::all().tag("demo")).await?;
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    migrate_and_seed(&std::env::args().nth(1).ok_or("give a URL, such as sqlite://demo.db")?).await
}
