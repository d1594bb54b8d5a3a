//! Runs a text that is not atomic, a part at a time.

use std::sync::Arc;

use dunlin_core::driver::Part;
use dunlin_core::sql::Dialect;
use dunlin_core::{Fault, Text};

use super::foreign_keys::{Needs, Orphans};
use super::session::SqliteSession;
use crate::sql::{Refusal, Role, Script, Statement, Wire, left_open};

/// The text that is running in parts.
#[derive(Debug)]
pub(super) struct PartsState {
    script: Script,
    needs: Needs,
}

impl SqliteSession {
    pub(super) async fn execute_part(&mut self, text: &Text, part: &Part) -> Result<(), Fault> {
        self.flush().await?;
        self.wants_keys_off = false;
        let state = match self.parts.clone() {
            Some(state) => state,
            None => self.start_parts(text).await?,
        };
        let statements = state.script.part(part);
        let result = self.try_part(&state, statements, text).await;
        self.watchdog.set_atomic(false);
        if result.is_err() {
            let _ = self.connection.run("ROLLBACK").await;
        }
        Ok(result?)
    }

    async fn start_parts(&mut self, text: &Text) -> Result<Arc<PartsState>, Fault> {
        let script = Script::of(text, Dialect::Sqlite)?;
        let needs = Needs::of(&script);
        if needs.rebuilds {
            self.enforce_keys(false).await?;
        }
        if needs.enforcement() == Some(false) {
            self.orphans = Some(Orphans::count(&mut self.connection).await?);
        }
        self.run_preamble(text).await?;
        Ok(Arc::clone(self.parts.insert(Arc::new(PartsState { script, needs }))))
    }

    async fn try_part(
        &mut self,
        state: &PartsState,
        statements: &[Statement],
        text: &Text,
    ) -> Result<(), Refusal> {
        let is_transaction = statements.len() > 1;
        if is_transaction {
            self.connection.run("BEGIN IMMEDIATE").await?;
        }
        if let [Statement { role: Role::ForeignKeys(is_on), .. }] = statements {
            self.enforce_keys(*is_on && !state.needs.rebuilds).await?;
        }
        self.run_statements(statements, text, &state.needs).await?;
        if statements.last().is_some_and(|last| last.role == Role::Abandon) && is_transaction {
            return self.connection.run("ROLLBACK").await.map(drop);
        }
        // Rows may lack their parents in mid-rebuild, but not after the last statement with an effect.
        let has_effect = |s: &&Statement| {
            !s.role.is_setting() && !s.role.controls_transaction() && s.role != Role::Report
        };
        let start_of_last = |all: &[Statement]| all.iter().rfind(has_effect).map(|s| s.range.start);
        let is_last = start_of_last(statements) == start_of_last(&state.script.statements);
        if let Some(before) = self.orphans.take_if(|_| is_last) {
            before.check(&mut self.connection).await?;
        }
        if is_transaction {
            self.connection.run("COMMIT").await?;
        }
        Ok(())
    }

    pub(super) async fn end_parts(&mut self) -> Result<(), Fault> {
        self.flush().await?;
        (self.parts, self.orphans) = (None, None);
        let was_open = self.connection.run("ROLLBACK").await.is_ok();
        self.restore_pragmas().await?;
        // Rust code may have changed it unseen.
        self.enforces_keys = !self.starts_enforcing_keys;
        self.enforce_keys(self.starts_enforcing_keys).await?;
        self.drop_temporaries().await?;
        self.detach().await?;
        if was_open { Err(left_open()) } else { Ok(()) }
    }
}
