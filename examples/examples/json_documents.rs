//! Reshapes a folder of JSON documents. It needs no server: history is a file beside them.
//!
//! `cargo run --example json_documents -- FOLDER`

#![allow(clippy::print_stdout, reason = "a program's result")]

use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};

use dunlin::stores::FileStore;
use dunlin::{BoxError, Error, Migrator, op};
use serde_json::{Map, Value};

type Document = Map<String, Value>;

pub(crate) fn migrator(folder: &Path) -> Result<Migrator<PathBuf>, Error> {
    // Each change leaves a finished document alone, so an interrupted one can simply run again.
    let rename_mail = op::<PathBuf>("1_rename_mail")
        .idempotent()
        .up(async |step| edit_all(step.context(), |person| rename(person, "mail", "email")))
        .down(async |step| edit_all(step.context(), |person| rename(person, "email", "mail")));
    let add_tags = op::<PathBuf>("2_add_tags").idempotent().nothing_to_undo().up(async |step| {
        edit_all(step.context(), |person| _ = person.entry("tags").or_insert(Value::Array(vec![])))
    });
    Migrator::builder(FileStore::new(folder.join("history.jsonl")))
        .operation(rename_mail)
        .operation(add_tags)
        .build()
}

fn rename(document: &mut Document, old: &str, new: &str) {
    if let Some(value) = document.remove(old) {
        document.insert(new.to_owned(), value);
    }
}

fn edit_all(folder: &Path, edit: impl Fn(&mut Document)) -> Result<(), BoxError> {
    for entry in fs::read_dir(folder)? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "json") {
            let mut document = serde_json::from_slice(&fs::read(&path)?)
                .map_err(|error| format!("{}: {error}", path.display()))?;
            edit(&mut document);
            // A crash must never leave half a document.
            let draft = path.with_extension("draft");
            let mut file = fs::File::create(&draft)?;
            file.write_all(&serde_json::to_vec_pretty(&document)?)?;
            file.sync_all()?;
            fs::rename(draft, path)?;
        }
    }
    // The renames reach the disk before the log says that they are done.
    #[cfg(unix)]
    fs::File::open(folder)?.sync_all()?;
    Ok(())
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let folder = PathBuf::from(std::env::args_os().nth(1).ok_or("name a folder of documents")?);
    for step in migrator(&folder)?.up(&folder).await?.steps {
        println!("applied {}", step.id);
    }
    Ok(())
}
