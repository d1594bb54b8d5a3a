//! Running operations from an application.

/// Makes a test on Postgres and one on SQLite of each `async fn(Database)`.
macro_rules! on_postgres_and_sqlite {
    ($($name:ident),+ $(,)?) => {$(
        mod $name {
            use crate::running::Database;

            #[tokio::test]
            #[ignore = "needs Postgres"]
            async fn postgres() {
                super::$name(Database::postgres()).await;
            }

            #[tokio::test]
            async fn sqlite() {
                super::$name(Database::sqlite()).await;
            }
        }
    )+};
}

mod atomic;
mod call_sites;
mod composition;
mod interruptions;
mod nothing_pending;
mod observing;
mod steps;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use dunlin::stores::{PostgresStore, SqliteStore};
use dunlin::targets::{PostgresStep, PostgresTarget, SqliteStep, SqliteTarget};
use dunlin::{
    BoxError, Builder, Error, ErrorKind, Failure, Migrator, Op, OperationState, Report, Step, Text,
    op,
};
use dunlin_tests::{Postgres, PostgresDatabase};
use sqlx::{AssertSqlSafe, Connection, PgConnection, SqliteConnection};
use tempfile::TempDir;

const PATIENCE: Duration = Duration::from_secs(60);

/// A context in which operations note what they did.
#[derive(Debug, Clone, Default)]
struct Notes(Arc<Mutex<Vec<String>>>);

impl Notes {
    /// Returns how often this has been noted by now.
    fn add(&self, note: impl ToString) -> usize {
        self.0.lock().unwrap().push(note.to_string());
        self.count(&note.to_string())
    }

    fn count(&self, note: &str) -> usize {
        self.all().iter().filter(|each| *each == note).count()
    }

    fn all(&self) -> Vec<String> {
        self.0.lock().unwrap().clone()
    }

    async fn wait_for(&self, note: &str) {
        eventually(note, || std::future::ready(self.count(note) > 0)).await;
    }
}

async fn eventually<F: Future<Output = bool>>(what: &str, condition: impl Fn() -> F) {
    let poll = async {
        while !condition().await {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    };
    tokio::time::timeout(PATIENCE, poll).await.unwrap_or_else(|_| panic!("no sign of: {what}"));
}

/// An operation that notes its id.
fn noting(id: &str) -> Op<Notes> {
    op(id).up(async |step: &mut Step<Notes>| {
        step.context().add(step.id());
        Ok(())
    })
}

fn sql<C>(id: &str, text: &str) -> Op<C> {
    op(id).up_text(Text::sql(text))
}

fn ids(report: &Report) -> Vec<&str> {
    report.steps.iter().map(|step| step.id.as_str()).collect()
}

#[track_caller]
fn failure(error: &Error) -> &Failure {
    match error.kind() {
        ErrorKind::StepFailed(failure) | ErrorKind::Cancelled { failure: Some(failure), .. } => {
            failure
        }
        _ => panic!("no step failed: {error}"),
    }
}

async fn state<C>(migrator: &Migrator<C>, id: &str) -> OperationState {
    migrator.status().await.unwrap().get(id).unwrap().state
}

/// A database that is the target and holds the history.
enum Database {
    Postgres(PostgresDatabase),
    Sqlite(TempDir),
}

/// A connection beside dunlin's.
enum Bystander {
    Postgres(PgConnection),
    Sqlite(SqliteConnection),
}

impl Database {
    fn postgres() -> Self {
        Self::Postgres(Postgres::database())
    }

    fn sqlite() -> Self {
        Self::Sqlite(TempDir::new().unwrap())
    }

    fn url(&self) -> String {
        match self {
            Self::Postgres(database) => database.url(),
            Self::Sqlite(folder) => format!("sqlite://{}/app.db", folder.path().display()),
        }
    }

    /// A migrator whose first operation creates the table `effects`.
    fn builder(&self) -> Builder<Notes> {
        let url = self.url();
        let builder = match self {
            Self::Postgres(_) => Migrator::builder(PostgresStore::from_url(url.clone()).unwrap())
                .target(PostgresTarget::from_url(url).unwrap()),
            Self::Sqlite(_) => Migrator::builder(SqliteStore::from_url(url.clone()).unwrap())
                .target(SqliteTarget::from_url(url).unwrap()),
        };
        builder.operation(sql("1_effects", "CREATE TABLE effects (name text)"))
    }

    async fn connect(&self) -> Bystander {
        let url = self.url();
        match self {
            Self::Postgres(_) => Bystander::Postgres(PgConnection::connect(&url).await.unwrap()),
            Self::Sqlite(_) => Bystander::Sqlite(SqliteConnection::connect(&url).await.unwrap()),
        }
    }

    async fn effects(&self) -> Vec<String> {
        self.connect().await.column("SELECT name FROM effects ORDER BY name").await
    }
}

impl Bystander {
    async fn column(&mut self, sql: &'static str) -> Vec<String> {
        match self {
            Self::Postgres(connection) => sqlx::query_scalar(sql).fetch_all(connection).await,
            Self::Sqlite(connection) => sqlx::query_scalar(sql).fetch_all(connection).await,
        }
        .unwrap()
    }
}

/// Runs SQL on the step's connection, to whichever database that is.
async fn execute(step: &mut Step<Notes>, sql: &str) -> Result<(), BoxError> {
    let query = sqlx::raw_sql(AssertSqlSafe(sql.to_owned()));
    if let Ok(connection) = step.sqlite() {
        query.execute(connection).await?;
    } else {
        query.execute(step.postgres()?).await?;
    }
    Ok(())
}

/// Adds the step's id to `effects`, and returns which attempt at the step this is.
async fn insert(step: &mut Step<Notes>) -> Result<usize, BoxError> {
    let id = step.id().clone();
    execute(step, &format!("INSERT INTO effects VALUES ('{id}')")).await?;
    Ok(step.context().add(id))
}
