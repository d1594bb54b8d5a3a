//! An application that mounts the command line as a subcommand, for the tests of that.

use std::io::Write;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use dunlin::cli::{Arguments, Cli, Settings};
use dunlin::{Operations, Step, op};

#[derive(Parser)]
enum Shop {
    /// Manage the database
    Migrate(Arguments),
}

#[derive(Clone)]
struct App {
    database: String,
}

#[tokio::main]
async fn main() -> ExitCode {
    let Shop::Migrate(arguments) = Shop::parse();
    let record = op("2_record")
        .up(async |step: &mut Step<App>| Ok(std::fs::write("recorded", &step.context().database)?));
    let block = op("3_block").tag("slow").up(async |_: &mut Step<App>| {
        writeln!(std::io::stderr(), "blocking")?;
        std::thread::sleep(Duration::from_secs(600));
        Ok(())
    });
    let seed =
        |id| op(id).up(async |step: &mut Step<App>| Ok(std::fs::write(step.id().as_str(), "")?));
    Cli::with_context(async |settings: Settings| {
        let database = settings.target_url("sqlite").ok_or("no SQLite target")?.to_string();
        std::fs::write("started", "")?;
        Ok(App { database })
    })
    .name("shop migrate")
    .embedded(Operations::new().with(record))
    .operation(block)
    .embedded_seeds(Operations::new().with(seed("1_embedded")))
    .seed(seed("2_added"))
    .configure(|builder, _| builder.app_version("1.2.3"))
    .run(arguments)
    .await
}
