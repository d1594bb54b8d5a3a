//! Retires a data fix and squashes the rest, then shows what each environment makes of that.
//!
//! `cargo run --example deleting -- EMPTY_FOLDER`

use std::io::Write;
use std::path::Path;

use dunlin::scratch::Scratch;
use dunlin::sources::Folder;
use dunlin::stores::FileStore;
use dunlin::survey::Survey;
use dunlin::targets::SqliteTarget;
use dunlin::{BoxError, Migrator, Up};

const FILES: [(&str, &str); 3] = [
    ("1_people.sql", "CREATE TABLE people (name text);"),
    ("2_trim_names.sql", "UPDATE people SET name = trim(name);"),
    ("3_roles.sql", "CREATE TABLE roles (name text); INSERT INTO roles VALUES ('admin');"),
];

/// A migrator for one environment, with the folder as it is now.
fn environment(root: &Path, name: &str) -> Result<Migrator, BoxError> {
    let database = root.join(format!("{name}.db"));
    Ok(Migrator::builder(FileStore::new(database.with_extension("jsonl")))
        .target(SqliteTarget::from_path(&database))
        .operations(Folder::new(root.join("migrations")).read()?.into())
        .build()?)
}

async fn survey(root: &Path) -> Result<Survey, BoxError> {
    let mut survey = Survey::of(&environment(root, "staging")?);
    for name in ["staging", "prod"] {
        survey.visit(name, &environment(root, name)?).await;
    }
    Ok(survey)
}

pub(crate) async fn run(root: &Path, out: &mut impl Write) -> Result<(), BoxError> {
    std::fs::create_dir(root.join("migrations"))?;
    for (name, sql) in FILES {
        std::fs::write(root.join("migrations").join(name), sql)?;
    }
    let folder = Folder::new(root.join("migrations"));
    let scratch = Scratch::new().target(SqliteTarget::from_path(root.join("scratch.db")));
    let staging = environment(root, "staging")?;
    staging.up(&()).await?;
    environment(root, "prod")?.run(&(), Up::to("1")).await?;
    environment(root, "forgotten")?.run(&(), Up::to("1")).await?;

    if let Err(refusal) = survey(root).await?.retire(["2"]) {
        writeln!(out, "{}", refusal.kind())?;
    }
    environment(root, "prod")?.up(&()).await?;
    let tombstones = survey(root).await?.retire(["2"])?;
    staging.prove_unneeded(&(), &tombstones, &scratch).await?;
    folder.read::<()>()?.retire(tombstones).apply()?;

    let (reading, staging) = (folder.read()?, environment(root, "staging")?);
    let checked = survey(root).await?;
    let squashed = reading.squash_through("3", "baseline", &staging, &checked, &scratch).await?;
    squashed.change.apply()?;
    writeln!(out, "squashed {:?}", squashed.operations)?;

    for name in ["prod", "new", "forgotten"] {
        match environment(root, name)?.up(&()).await {
            Ok(report) => {
                for step in report.steps {
                    writeln!(out, "{name}: {} {:?}", step.id, step.origin)?;
                }
            }
            Err(error) => writeln!(out, "{name}: {}", error.kind())?,
        }
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let root = std::env::args_os().nth(1).ok_or("give an empty folder")?;
    run(root.as_ref(), &mut std::io::stdout()).await
}
