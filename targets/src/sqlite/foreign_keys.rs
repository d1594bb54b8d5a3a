//! Keeps child rows through a table rebuild.
//!
//! With foreign keys on, `DROP TABLE` first deletes every row, and that cascades. They can be
//! turned off only outside a transaction.

use std::collections::{HashMap, HashSet};

use dunlin_core::Fault;
use sqlx::SqliteConnection;

use super::{identifier, literal};
use crate::sql::{Refusal, Role, Script, Wire};

/// What a script needs of foreign keys.
#[derive(Debug, Default)]
pub(super) struct Needs {
    /// It drops a table and puts another in its place.
    pub(super) rebuilds: bool,
    turns_off: bool,
    turns_on: bool,
    /// The offsets of renames that only move a table out of its replacement's way. References to
    /// it must not follow.
    pub(super) moves_aside: HashSet<usize>,
    /// Every table that it drops, also by a name that it had before.
    dropped: HashSet<Box<str>>,
    /// The table and the name of each column that it drops.
    dropped_columns: HashSet<(Box<str>, Box<str>)>,
}

impl Needs {
    pub(super) fn of(script: &Script) -> Self {
        let mut needs = Self::default();
        let mut vacated = HashSet::new();
        // For each new name, the old one and the rename's offset.
        let mut renamed = HashMap::new();
        let mut dropped = Vec::new();
        let mut refilled = HashSet::new();
        for statement in &script.statements {
            let filled = match &statement.role {
                Role::CreateTable(name) => name,
                Role::RenameTable { from, to } => {
                    vacated.insert(from);
                    renamed.insert(to, (from, statement.range.start));
                    to
                }
                Role::DropTable(name) => {
                    vacated.insert(name);
                    dropped.push((name, renamed.remove(name)));
                    continue;
                }
                Role::DropColumn { table, column } => {
                    needs.dropped_columns.insert((table.clone(), column.clone()));
                    continue;
                }
                Role::ForeignKeys(is_on) => {
                    *(if *is_on { &mut needs.turns_on } else { &mut needs.turns_off }) = true;
                    continue;
                }
                _ => continue,
            };
            if vacated.contains(filled) {
                refilled.insert(filled);
            }
        }
        for (name, rename) in dropped {
            needs.dropped.extend([name].into_iter().chain(rename.map(|(from, _)| from)).cloned());
            needs.rebuilds |= refilled.contains(name);
            if let Some((_, offset)) = rename.filter(|(from, _)| refilled.contains(from)) {
                needs.rebuilds = true;
                needs.moves_aside.insert(offset);
            }
        }
        needs
    }

    /// Whether they must be on or off, if it matters.
    pub(super) fn enforcement(&self) -> Option<bool> {
        if self.rebuilds || self.turns_off { Some(false) } else { self.turns_on.then_some(true) }
    }
}

/// How many rows of each table refer to a row that is not there.
#[derive(Debug)]
pub(super) struct Orphans(Result<HashMap<String, u64>, Fault>);

impl Orphans {
    pub(super) async fn count(connection: &mut SqliteConnection) -> Result<Self, Refusal> {
        let query = "SELECT lower(\"table\"), count(*) FROM pragma_foreign_key_check GROUP BY 1";
        match connection.rows(query).await {
            Ok(rows) => {
                let counts = rows.into_iter().map(|[table, n]| (table, n.parse().unwrap_or(0)));
                Ok(Self(Ok(counts.collect())))
            }
            Err(refusal) if refusal.fault.to_string().contains("foreign key mismatch") => {
                Ok(Self(Err(refusal.fault)))
            }
            Err(refusal) => Err(refusal),
        }
    }

    /// Fails if there are more now. A step is not blamed for what it found.
    pub(super) async fn check(&self, connection: &mut SqliteConnection) -> Result<(), Refusal> {
        let Ok(before) = &self.0 else { return Ok(()) };
        let now = Self::count(connection).await?.0?;
        if now.values().sum::<u64>() <= before.values().sum() {
            return Ok(());
        }
        let grown = now.iter().filter(|(table, count)| before.get(*table) < Some(count));
        let mut tables: Vec<_> =
            grown.map(|(table, count)| format!("{count} in {table}")).collect();
        tables.sort_unstable();
        let message = format!("rows refer to parents that no longer exist: {}", tables.join(", "));
        Err(Fault::failed(message)
            .with_hint("nothing cascades while foreign keys are off, so delete those rows too")
            .into())
    }
}

/// A rebuild that is spread over two files looks like a plain drop, and would empty the children.
pub(super) async fn refuse_unasked_cascade(
    connection: &mut SqliteConnection,
    table: &str,
    needs: &Needs,
) -> Result<(), Refusal> {
    if needs.turns_on {
        return Ok(());
    }
    let query = format!(
        "SELECT lower(child.name), lower(reference.\"from\"), reference.on_delete \
         FROM sqlite_schema child, pragma_foreign_key_list(child.name) reference \
         WHERE child.type = 'table' AND child.sql LIKE '%delete%' \
         AND lower(reference.\"table\") = {} AND reference.on_delete NOT IN ('NO ACTION', 'RESTRICT')",
        literal(table)
    );
    for [child, column, action] in connection.rows(query).await? {
        let (name, key) = (identifier(&child), identifier(&column));
        let any_row = format!("SELECT 1 FROM {name} WHERE {key} IS NOT NULL LIMIT 1");
        let goes_anyway = needs.dropped.contains(child.as_str())
            || (action != "CASCADE"
                && needs.dropped_columns.contains(&(child.as_str().into(), column.into())));
        if !goes_anyway && connection.value(any_row).await?.is_some() {
            let message = format!("dropping {table} would delete or change rows of {child}");
            let hint = "to keep them, rebuild the table within one file; if that is meant, say \
                        `PRAGMA foreign_keys = on` in this one";
            return Err(Fault::failed(message).with_hint(hint).into());
        }
    }
    Ok(())
}

/// For a transaction that began with foreign keys on, where dropping a parent would cascade.
pub(super) async fn refuse_if_parent(
    connection: &mut SqliteConnection,
    table: &str,
) -> Result<(), Refusal> {
    let query = format!(
        "SELECT child.name FROM sqlite_schema child, pragma_foreign_key_list(child.name) reference \
         WHERE child.type = 'table' AND lower(reference.\"table\") = {0} AND lower(child.name) <> {0}",
        literal(table)
    );
    let Some(child) = connection.value(query).await? else { return Ok(()) };
    let message = format!("dropping {table} here would delete or orphan the rows of {child}");
    Err(Fault::failed(message)
        .with_hint("foreign keys cannot be turned off in a shared transaction; run this file alone")
        .into())
}
