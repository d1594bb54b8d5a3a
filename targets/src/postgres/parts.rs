//! Runs a text that is not atomic, a part at a time.

use dunlin_core::driver::{Job, Part};
use dunlin_core::sql::Dialect;
use dunlin_core::{Fault, FaultKind, Text};
use sqlx::Connection;

use super::errors::{IN_FAILED_TRANSACTION, NEEDS_NO_TRANSACTION};
use super::session::{PostgresSession, leading};
use super::{literal, notices};
use crate::sql::{
    Batch, Refusal, Role, Script, Statement, StepScript, Wire, is_unclosed, is_unopened, left_open,
};

#[derive(Debug, Default)]
pub(super) struct PartsState {
    script: StepScript,
    /// Behind a pooler, the file's settings so far. They go with each later part.
    carried: Vec<String>,
}

impl PostgresSession {
    pub(super) async fn execute_part(&mut self, job: &Job<'_>, part: &Part) -> Result<(), Fault> {
        let is_first = !self.parts.script.is_started();
        let script = self.parts.script.get(job.text, Dialect::Postgres)?;
        let statements = script.part(part);
        self.canceller.enter(false);
        let work = async {
            if is_first && job.text.preamble().is_some() {
                self.run_preamble(job.text).await?;
            }
            self.try_part(statements, job.text).await
        };
        let result = match notices::shown(job, work).await {
            Ok(()) => Ok(()),
            Err(refusal) => Err(self.fail(refusal).await),
        };
        self.canceller.leave();
        match statements {
            [build @ Statement { role: Role::ConcurrentIndex { table, index }, .. }] => {
                let checked = self.check_index(table, index.as_deref(), result).await;
                checked.map_err(|fault| match fault.line() {
                    Some(_) => fault,
                    None => fault.at_line(job.text.line_at(build.range.start)),
                })
            }
            _ => result,
        }
    }

    async fn run_preamble(&mut self, text: &Text) -> Result<(), Refusal> {
        let mut batch = Batch::default();
        self.add_carried(&mut batch);
        batch.push_own(Script::preamble(text, Dialect::Postgres)?);
        self.add_release(&mut batch);
        self.send(&mut batch, text).await
    }

    async fn try_part(&mut self, statements: &[Statement], text: &Text) -> Result<(), Refusal> {
        let [only] = statements else { return self.run_together(statements, text).await };
        if only.role.runs_alone().is_some() {
            return self.run_alone(only, text).await;
        }
        if only.role.controls_transaction() || only.role == Role::Ignored {
            return Ok(());
        }
        if !self.settings.is_pooled() && !matches!(only.role, Role::Copy { .. }) {
            return self.run_alone(only, text).await;
        }
        match self.run_together(statements, text).await {
            Err(refusal) if NEEDS_NO_TRANSACTION.contains(&refusal.code.as_str()) => {
                match self.abort(refusal).await {
                    lost if lost.is_unreachable() => Err(lost),
                    _ => self.run_alone(only, text).await,
                }
            }
            result => result,
        }
    }

    /// Runs statements in one transaction: their own, or else one that is put around them.
    async fn run_together(&mut self, statements: &[Statement], text: &Text) -> Result<(), Refusal> {
        let has_own = statements.iter().any(|statement| statement.role.controls_transaction());
        let mut batch = Batch::default();
        if !has_own || is_unopened(statements) {
            batch.push_own(["BEGIN"]);
        }
        let is_mode = |s: &Statement| matches!(s.role, Role::Begin | Role::TransactionMode);
        let modes = leading(statements).iter().rposition(is_mode).map_or(0, |last| last + 1);
        for (index, statement) in statements.iter().enumerate() {
            if index == modes {
                self.add_carried(&mut batch);
            }
            self.add(&mut batch, statement, text).await?;
        }
        if !has_own || is_unclosed(statements) {
            batch.push_own(["COMMIT"]);
        }
        self.add_release(&mut batch);
        self.send(&mut batch, text).await?;
        if self.settings.is_pooled() && statements.last().is_some_and(|s| s.role != Role::Abandon) {
            let settings = statements.iter().filter(|statement| statement.role == Role::Setting);
            self.parts.carried.extend(settings.map(|setting| setting.sql(text.body()).to_owned()));
        }
        Ok(())
    }

    /// The search path and the role could reach another client's statement, and miss this one.
    pub(super) fn refuse_alone(&self, statement: &Statement, text: &Text) -> Result<(), Fault> {
        if !(self.settings.is_pooled() && self.settings.needs_names) {
            return Ok(());
        }
        let message = "this cannot run in a transaction, and behind a pooler a search path or a \
                       role holds only in one";
        Err(Fault::failed(message)
            .with_hint("connect to Postgres directly for this operation")
            .at_line(text.line_at(statement.range.start)))
    }

    /// Behind a pooler the settings go in messages of their own, which reach the same server
    /// session only if no other client takes it in between.
    async fn run_alone(&mut self, statement: &Statement, text: &Text) -> Result<(), Refusal> {
        self.refuse_alone(statement, text)?;
        let needs_settings = self.settings.is_pooled()
            && !(self.settings.are_defaults && self.parts.carried.is_empty());
        let mut batch = Batch::default();
        if needs_settings {
            self.add_carried(&mut batch);
            self.send(&mut batch, text).await?;
        }
        batch.push_statement(statement, text);
        let result = self.send(&mut batch, text).await;
        let discards = statement.role == Role::Alone("DISCARD ALL");
        if discards {
            self.parts.carried.clear();
        }
        if (needs_settings || discards) && !result.as_ref().is_err_and(Refusal::is_unreachable) {
            self.connection.run(self.settings.reset.join(";")).await?;
        }
        result
    }

    fn add_carried(&self, batch: &mut Batch) {
        if self.settings.is_pooled() {
            batch.push_own(&self.settings.session);
            batch.push_own(&self.parts.carried);
        }
    }

    /// Cleans the server session before the pooler gives it to another client.
    fn add_release(&self, batch: &mut Batch) {
        if self.settings.is_pooled() {
            batch.push_own(&self.settings.reset);
        }
    }

    /// A build that fails leaves an invalid index, which `IF NOT EXISTS` later accepts.
    async fn check_index(
        &mut self,
        table: &str,
        index: Option<&str>,
        build: Result<(), Fault>,
    ) -> Result<(), Fault> {
        let is_lost = build.as_ref().is_err_and(|f| f.kind() == FaultKind::Unreachable);
        let is_named = match index {
            _ if is_lost => return build,
            Some(name) => format!("relname = (parse_ident({}))[1]::name", literal(name)),
            None if build.is_ok() => return build,
            None => "true".to_owned(),
        };
        let mut batch = Batch::default();
        self.add_carried(&mut batch);
        batch.push_own([format!(
            "SELECT 'invalid', indexrelid::regclass::text, '' FROM pg_index \
             JOIN pg_class ON pg_class.oid = indexrelid \
             WHERE NOT indisvalid AND indrelid = to_regclass({}) AND {is_named} ORDER BY indexrelid",
            literal(table)
        )]);
        self.add_release(&mut batch);
        let rows: Vec<[String; 3]> = match self.connection.rows(batch.sql()).await {
            Ok(rows) => rows,
            Err(refusal) => return build.and(Err(refusal.fault)),
        };
        let Some([_, name, _]) = rows.into_iter().rfind(|[tag, ..]| tag == "invalid") else {
            return build;
        };
        let message = match build {
            Ok(()) => format!("the index {name} exists but is invalid, so queries cannot use it"),
            Err(fault) => format!("{fault}\nthe build left the invalid index {name}"),
        };
        Err(Fault::failed(message)
            .with_hint(format!("run `DROP INDEX CONCURRENTLY {name}` before trying again")))
    }

    pub(super) async fn end_parts(&mut self) -> Result<(), Fault> {
        let ran_text = self.parts.script.end().is_some();
        self.parts.carried.clear();
        // The two times are equal only in the first message of a transaction.
        let is_open = !ran_text
            && match self.connection.value("SELECT now() = statement_timestamp()").await {
                Ok(is_first) => is_first.as_deref() != Some("t"),
                Err(refusal) if refusal.code == IN_FAILED_TRANSACTION => true,
                Err(refusal) => return Err(refusal.fault),
            };
        let mut result = Ok(());
        if is_open || self.connection.is_in_transaction() {
            result = Err(self.abort(left_open().into()).await.fault);
        }
        let reset = format!("CLOSE ALL; DISCARD TEMP; {}", self.settings.reset.join(";"));
        // A session that keeps a step's settings must not run another.
        self.connection.run(reset).await.map_err(|refusal| Fault::unreachable(refusal.fault))?;
        result
    }
}
