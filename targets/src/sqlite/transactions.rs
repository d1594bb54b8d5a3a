//! Runs atomic texts and moves receipts.
//!
//! A commit costs several syncs, so deferred steps share one transaction, with a savepoint each.

use std::time::Duration;

use dunlin_core::driver::{Durability, ReceiptMove};
use dunlin_core::sql::Dialect;
use dunlin_core::{Fault, Text};

use super::errors::is_missing_table;
use super::foreign_keys::{Needs, Orphans};
use super::session::SqliteSession;
use super::{is_key, literal};
use crate::sql::{Refusal, Script, Wire};

const RECEIPT_WAIT: Duration = Duration::from_secs(1);

/// The open transaction of a stretch of deferred steps.
#[derive(Debug)]
pub(super) struct Stretch {
    /// Some errors undo the whole transaction, and these must then run again.
    steps: Vec<(Text, Option<ReceiptMove>)>,
    /// A key that is checked only at commit would not show which step broke it.
    has_deferred_keys: bool,
}

impl SqliteSession {
    pub(super) async fn write_receipt(&mut self, change: &ReceiptMove) -> Result<(), Fault> {
        self.watchdog.set_atomic(false);
        if self.stretch.is_none() {
            self.wait_for_locks(RECEIPT_WAIT).await?;
            let begun = self.connection.run("BEGIN IMMEDIATE").await;
            self.wait_for_locks(self.lock_wait).await?;
            begun?;
        }
        let moved = self.compare_and_set("", Some(change)).await;
        // The steps before it stay, whether or not the receipt moved.
        let committed = self.commit_all().await;
        match moved {
            Err(refusal) if !committed.as_ref().is_err_and(Refusal::is_unreachable) => {
                Err(refusal.fault)
            }
            _ => Ok(committed?),
        }
    }

    pub(super) async fn wait_for_locks(&mut self, limit: Duration) -> Result<u64, Refusal> {
        let milliseconds = i32::try_from(limit.as_millis()).unwrap_or(i32::MAX);
        self.connection.run(format!("PRAGMA busy_timeout = {milliseconds}")).await
    }

    /// Runs `first`, then moves the receipt, in the open transaction.
    pub(super) async fn compare_and_set(
        &mut self,
        first: &str,
        change: Option<&ReceiptMove>,
    ) -> Result<(), Refusal> {
        let Some(ReceiptMove { key, from, to, .. }) = change else {
            return self.connection.run(first).await.map(drop);
        };
        let (table, to) = (&self.receipt_table, literal(&to.to_string()));
        let statement = match from {
            Some(from) => format!(
                "UPDATE {table} SET receipt = {to} WHERE {} AND receipt = {}",
                is_key(key),
                literal(&from.to_string())
            ),
            None => format!(
                "CREATE TABLE IF NOT EXISTS {table} (namespace TEXT NOT NULL, target TEXT NOT NULL, \
                 receipt TEXT NOT NULL, PRIMARY KEY (namespace, target)) WITHOUT ROWID; \
                 INSERT OR IGNORE INTO {table} VALUES ({}, {}, {to})",
                literal(key.namespace.as_str()),
                literal(key.target.as_str())
            ),
        };
        match self.connection.run(format!("{first} {statement}")).await {
            Ok(1) => Ok(()),
            Err(refusal) if !is_missing_table(&refusal) => Err(refusal),
            _ => Err(Fault::conflict().into()),
        }
    }

    /// Commits the open transaction. A fault leaves none open.
    async fn commit_all(&mut self) -> Result<(), Refusal> {
        let has_steps = self.stretch.take().is_some_and(|stretch| !stretch.steps.is_empty());
        let Err(refusal) = self.connection.run("COMMIT").await else { return Ok(()) };
        let _ = self.connection.run("ROLLBACK").await;
        // Steps that were reported as done are lost, which only a new look at the receipt can settle.
        Err(if has_steps { Fault::unreachable(refusal.fault).into() } else { refusal })
    }

    /// Commits any deferred steps.
    pub(super) async fn flush(&mut self) -> Result<(), Fault> {
        self.watchdog.set_atomic(false);
        if self.stretch.is_some() {
            self.commit_all().await?;
        }
        Ok(())
    }

    async fn begin_stretch(&mut self) -> Result<(), Refusal> {
        let query = "BEGIN IMMEDIATE; SELECT 1 FROM sqlite_schema \
                     WHERE type = 'table' AND sql LIKE '%initially%deferred%' LIMIT 1";
        match self.connection.value(query).await {
            Ok(found) => {
                let has_deferred_keys = found.is_some();
                self.stretch = Some(Stretch { steps: Vec::new(), has_deferred_keys });
                Ok(())
            }
            Err(refusal) => {
                let _ = self.connection.run("ROLLBACK").await;
                Err(refusal)
            }
        }
    }

    pub(super) async fn execute_atomic(
        &mut self,
        text: &Text,
        change: Option<&ReceiptMove>,
        durability: Durability,
    ) -> Result<(), Fault> {
        let script = Script::atomic(text, Dialect::Sqlite)?;
        let needs = Needs::of(&script);
        let enforces_keys = needs.enforcement().unwrap_or(self.starts_enforcing_keys);
        let runs_alone = durability != Durability::Deferred
            || script.effects.defers_constraints
            || enforces_keys != self.starts_enforcing_keys;
        if runs_alone {
            self.flush().await?;
        }
        self.enforce_keys(enforces_keys).await?;
        let result = self.step_in_stretch(&script, text, &needs, change, runs_alone).await;
        self.restore_pragmas().await?;
        self.enforce_keys(self.starts_enforcing_keys).await?;
        result
    }

    async fn step_in_stretch(
        &mut self,
        script: &Script,
        text: &Text,
        needs: &Needs,
        change: Option<&ReceiptMove>,
        runs_alone: bool,
    ) -> Result<(), Fault> {
        if self.stretch.is_none() {
            self.begin_stretch().await?;
        }
        self.watchdog.set_atomic(true);
        let result = self.step(script, text, needs, change).await;
        self.watchdog.set_atomic(false);
        if let Err(refusal) = result {
            self.restore_pragmas().await?;
            let undone = self.undo_step().await;
            undone.map_err(|_| Fault::unreachable(&refusal.fault))?;
            return Err(refusal.fault);
        }
        match &mut self.stretch {
            Some(stretch) if !runs_alone && !stretch.has_deferred_keys => {
                stretch.steps.push((text.clone(), change.cloned()));
                Ok(())
            }
            _ => Ok(self.commit_all().await?),
        }
    }

    async fn step(
        &mut self,
        script: &Script,
        text: &Text,
        needs: &Needs,
        change: Option<&ReceiptMove>,
    ) -> Result<(), Refusal> {
        self.compare_and_set("SAVEPOINT dunlin_step;", change).await?;
        self.run_script(script, text, needs).await?;
        self.connection.run("RELEASE dunlin_step").await.map(drop)
    }

    /// Runs a whole script in the open transaction, and checks the keys if it has them off.
    pub(super) async fn run_script(
        &mut self,
        script: &Script,
        text: &Text,
        needs: &Needs,
    ) -> Result<(), Refusal> {
        self.wants_keys_off = needs.enforcement() == Some(false);
        let mut orphans = None;
        if self.wants_keys_off {
            orphans = Some(Orphans::count(&mut self.connection).await?);
        }
        self.run_preamble(text).await?;
        self.run_statements(&script.statements, text, needs).await?;
        self.restore_pragmas().await?;
        if script.effects.uses_temporary {
            self.drop_temporaries().await?;
        }
        match orphans {
            Some(before) => before.check(&mut self.connection).await,
            None => Ok(()),
        }
    }

    /// Undoes a failed step, and commits the deferred ones before it.
    async fn undo_step(&mut self) -> Result<(), Refusal> {
        if self.connection.run("ROLLBACK TO dunlin_step").await.is_ok() {
            return self.commit_all().await;
        }
        let _ = self.connection.run("ROLLBACK").await;
        let lost = self.stretch.take().map(|stretch| stretch.steps).unwrap_or_default();
        if lost.is_empty() {
            return Ok(());
        }
        self.begin_stretch().await?;
        for (text, change) in lost {
            let script = Script::atomic(&text, Dialect::Sqlite)?;
            self.step(&script, &text, &Needs::of(&script), change.as_ref()).await?;
        }
        self.commit_all().await
    }
}
