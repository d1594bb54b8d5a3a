//! Reads what other migration tools have left in the targets.

use crate::{Error, Migrator, TargetName};

/// Another tool's history table, with each value as text: bytes in hexadecimal, NULL as nothing.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct HistoryTable {
    /// Its name, with a schema if it is not in the target's own.
    pub name: String,
    /// The names of its columns, in lower case.
    pub columns: Vec<String>,
    /// Its rows, each with a value for every column.
    pub rows: Vec<Vec<String>>,
}

impl HistoryTable {
    /// A table as a target read it.
    pub fn new(name: impl Into<String>, columns: Vec<String>, rows: Vec<Vec<String>>) -> Self {
        Self { name: name.into(), columns, rows }
    }
}

impl<C> Migrator<C> {
    /// Each target's [`history_tables`](crate::Target::history_tables). Read-only.
    #[doc(hidden)]
    pub async fn history_tables(
        &self,
        named: Option<&str>,
    ) -> Result<Vec<(TargetName, HistoryTable)>, Error> {
        let mut found = Vec::new();
        for (name, target) in self.targets() {
            let tables =
                self.engine.patience.target(target, || target.history_tables(named)).await?;
            found.extend(tables.into_iter().map(|table| (name.clone(), table)));
        }
        Ok(found)
    }
}
