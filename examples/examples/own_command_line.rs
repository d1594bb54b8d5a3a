//! An application that mounts dunlin's whole command line as `shop migrate`, beside its own
//! commands, with its own context and a Rust operation.
//!
//! `cargo run --example own_command_line -- migrate up --target sqlite://shop.db`

#![allow(clippy::print_stdout, reason = "a program's result")]

use std::process::ExitCode;

use clap::Parser;
use dunlin::cli::{Arguments, Cli};
use dunlin::targets::SqliteStep;
use dunlin::{BoxError, Operations, Step, Text, op};

#[derive(Debug, Parser)]
#[command(name = "shop")]
pub(crate) enum Shop {
    /// Greet a customer
    Greet,
    /// Manage the database
    Migrate(Box<Arguments>),
}

#[derive(Clone)]
struct App {
    currency: String,
}

async fn set_currency(step: &mut Step<App>) -> Result<(), BoxError> {
    let currency = step.context().currency.clone();
    let insert = sqlx::query("INSERT INTO settings VALUES ('currency', ?)").bind(currency);
    insert.execute(step.sqlite()?).await?;
    Ok(())
}

fn operations() -> Operations<App> {
    let settings = op("1_settings")
        .up_text(Text::sql("CREATE TABLE settings (name text PRIMARY KEY, value text)"))
        .down_text(Text::sql("DROP TABLE settings"));
    let currency = op("2_currency")
        .atomic()
        .up(set_currency)
        .down_text(Text::sql("DELETE FROM settings WHERE name = 'currency'"));
    Operations::new().with(settings).with(currency)
}

pub(crate) async fn run(command: Shop) -> ExitCode {
    match command {
        Shop::Greet => {
            println!("Welcome");
            ExitCode::SUCCESS
        }
        Shop::Migrate(arguments) => {
            let cli = Cli::with_context(async |_| Ok(App { currency: "EUR".to_owned() }));
            cli.name("shop migrate").embedded(operations()).run(*arguments).await
        }
    }
}

#[tokio::main]
async fn main() -> ExitCode {
    run(Shop::parse()).await
}
