//! Runs steps in transactions.

use std::any::Any;
use std::sync::Arc;

use async_trait::async_trait;
use dunlin_core::driver::{
    Durability, Interrupt, Job, Part, ReceiptKey, ReceiptMove, Session, SessionSettings,
};
use dunlin_core::sql::{Dialect, TokenKind, tokens};
use dunlin_core::{BoxError, Fault, FaultKind, Target, Text};
use sqlx::postgres::PgTransactionManager as Transactions;
use sqlx::{Connection, PgConnection};
use sqlx_core::transaction::TransactionManager;

use super::dump::ANY_HOME;
use super::errors::{CANCELLED, IN_FAILED_TRANSACTION};
use super::interrupt::Canceller;
use super::parts::PartsState;
use super::settings::{Settings, resurvey, survey};
use super::{PostgresTarget, notices, receipt};
use crate::sql::{Batch, Origin, Refusal, Role, Script, Statement, Wire};

/// A held cursor is run at commit, and this one then fails. So Rust code cannot commit the
/// receipt early, and the savepoint shows whether the transaction is still the step's own.
const GUARD: &str = "DECLARE dunlin_guard CURSOR WITH HOLD FOR \
    SELECT pg_catalog.current_setting('an atomic operation must not commit'); \
    SAVEPOINT dunlin_step";

/// Stands in for a connection on which Rust code would run with the wrong role or search path.
pub(super) struct Withheld;

pub(super) struct PostgresSession {
    pub(super) connection: PgConnection,
    pub(super) target: PostgresTarget,
    pub(super) receipt_table: String,
    pub(super) settings: Settings,
    pub(super) canceller: Arc<Canceller>,
    pub(super) parts: PartsState,
    withheld: Withheld,
}

impl PostgresSession {
    pub(super) async fn open(
        target: PostgresTarget,
        limits: &SessionSettings,
    ) -> Result<Self, Fault> {
        let (connection, found) = match target.tenants_survey.get() {
            Some(known) => {
                target.connections.take(|c| Box::pin(resurvey(c, known.clone()))).await?
            }
            None => target.connections.take(|c| Box::pin(survey(c))).await?,
        };
        let found = found?;
        let mut session = Self {
            connection,
            receipt_table: target.receipt_table(),
            settings: Settings::new(&target, limits, &found)?,
            canceller: Canceller::new(Arc::clone(&target.connections)),
            parts: PartsState::default(),
            withheld: Withheld,
            target,
        };
        session.canceller.set_pid(session.settings.pid);
        if let Some(set) =
            session.settings.session.clone().filter(|_| !session.settings.is_pooled())
        {
            session.connection.run(set).await?;
        }
        if session.is_reusable() {
            session.target.tenants_survey.get_or_init(|| found);
        }
        if session.target.is_tenant {
            session.create_schema(&session.target.schema.clone()).await?;
        } else if session.target.home().as_deref() == Some(ANY_HOME) {
            session.create_schema(ANY_HOME).await?;
        }
        Ok(session)
    }

    /// Whether another tenant can have the connection afterwards.
    fn is_reusable(&self) -> bool {
        let is_own = self.target.connections.pool().is_none() && !self.settings.is_pooled();
        self.target.is_tenant && is_own
    }

    /// Rolls back after a refusal. Without the server's word on that, the outcome is unknown.
    pub(super) async fn abort(&mut self, refusal: Refusal) -> Refusal {
        self.canceller.leave();
        if refusal.is_unreachable() {
            return refusal;
        }
        let mut result = self.roll_back().await;
        // A cancellation that was meant for the step may hit this instead.
        if result.as_ref().is_err_and(|late| late.code == CANCELLED) {
            result = self.roll_back().await;
        }
        match result {
            Ok(()) => refusal,
            Err(_) => Fault::unreachable(refusal.fault).into(),
        }
    }

    async fn roll_back(&mut self) -> Result<(), Refusal> {
        self.canceller.set_pid(self.settings.pid);
        if !self.connection.is_in_transaction() {
            self.connection.run("ROLLBACK").await?;
        }
        while self.connection.is_in_transaction() {
            Transactions::rollback(&mut self.connection).await.map_err(PgConnection::refusal)?;
        }
        Ok(())
    }

    /// Rolls back a failed step, and says who is likely to have blocked it.
    pub(super) async fn fail(&mut self, refusal: Refusal) -> Fault {
        let fault = self.abort(refusal).await.fault;
        if fault.kind() != FaultKind::Blocked {
            return fault;
        }
        let holds_lock = "pid IN (SELECT pid FROM pg_locks WHERE granted AND relation IS NOT NULL)";
        let Some(oldest) = self.oldest_session(holds_lock).await else { return fault };
        let named = format!("{fault}; the oldest transaction with a lock is in {oldest}");
        fault.line().into_iter().fold(Fault::new(FaultKind::Blocked, named), Fault::at_line)
    }

    /// Adds a script to an open transaction. Its modes have been added, and its wrapper is left out.
    async fn add_script(
        &mut self,
        batch: &mut Batch,
        script: &Script,
        text: &Text,
    ) -> Result<(), Refusal> {
        batch.push_own(Script::preamble(text, Dialect::Postgres)?);
        let leading = leading(&script.statements).len();
        for (index, statement) in script.statements.iter().enumerate() {
            let is_sent = index < leading && statement.role == Role::TransactionMode;
            if !is_sent && !statement.role.controls_transaction() {
                self.add(batch, statement, text).await?;
            }
        }
        Ok(())
    }

    /// Deferred triggers fire first, while the step's settings and temporary tables still exist.
    fn add_reset(&self, batch: &mut Batch) {
        batch.push_own(["SET CONSTRAINTS ALL IMMEDIATE", "DISCARD TEMP"]);
        batch.push_own(&self.settings.reset);
    }

    async fn try_atomic(
        &mut self,
        script: &Script,
        text: &Text,
        change: Option<&ReceiptMove>,
        durability: Durability,
    ) -> Result<(), Refusal> {
        let mut batch = Batch::default();
        batch.push_own(["BEGIN"]);
        add_modes(&mut batch, script, text);
        batch.push_own(&self.settings.local);
        if let Some(change) = change {
            batch.push(&receipt::compare_and_set(&self.receipt_table, change), Origin::Receipt);
        }
        self.add_script(&mut batch, script, text).await?;
        if text.preamble().is_some() || script.roles().any(|role| *role != Role::Inert) {
            self.add_reset(&mut batch);
        }
        batch.push_own([commit_mode(durability), "COMMIT"]);
        self.send(&mut batch, text).await
    }

    async fn try_begin(&mut self, change: Option<&ReceiptMove>) -> Result<(), Refusal> {
        // Through sqlx, so that it turns the operation's own `begin` into a savepoint.
        Transactions::begin(&mut self.connection, None).await.map_err(PgConnection::refusal)?;
        let mut batch = Batch::default();
        batch.push_own(&self.settings.local);
        batch.push_own(&self.settings.idle_timeout);
        if let Some(change) = change {
            batch.push(&receipt::compare_and_set(&self.receipt_table, change), Origin::Receipt);
        }
        self.send(&mut batch, &Text::sql("")).await?;
        let pid = self.connection.value(format!("{GUARD}; SELECT pg_backend_pid()")).await?;
        self.canceller.set_pid(pid.and_then(|pid| pid.parse().ok()));
        Ok(())
    }

    async fn try_commit(&mut self) -> Result<(), Refusal> {
        let mut batch = Batch::default();
        self.add_reset(&mut batch);
        batch.push_own(["CLOSE ALL", commit_mode(Durability::Now)]);
        self.send(&mut batch, &Text::sql("")).await?;
        self.canceller.set_pid(self.settings.pid);
        while self.connection.is_in_transaction() {
            Transactions::commit(&mut self.connection).await.map_err(PgConnection::refusal)?;
        }
        Ok(())
    }

    /// A step's first receipt may come before the table does.
    async fn prepare_for(&mut self, change: Option<&ReceiptMove>) -> Result<(), Fault> {
        if change.is_some_and(|change| change.from.is_none()) {
            self.create_receipt_table().await?;
        }
        self.canceller.enter(true);
        Ok(())
    }
}

#[async_trait]
impl Session for PostgresSession {
    fn connection(&mut self) -> &mut (dyn Any + Send) {
        let needs_transaction = self.settings.is_pooled() && self.settings.changes_names;
        if needs_transaction && !self.connection.is_in_transaction() {
            return &mut self.withheld;
        }
        &mut self.connection
    }

    async fn move_receipt(&mut self, change: &ReceiptMove) -> Result<(), Fault> {
        self.write_receipt(change).await
    }

    async fn begin(&mut self, change: Option<&ReceiptMove>) -> Result<(), Fault> {
        self.prepare_for(change).await?;
        match self.try_begin(change).await {
            Ok(()) => Ok(()),
            Err(refusal) => Err(self.fail(refusal).await),
        }
    }

    async fn allow_pauses(&mut self) -> Result<(), Fault> {
        self.connection.run("SET LOCAL idle_in_transaction_session_timeout = 0").await?;
        Ok(())
    }

    async fn commit(&mut self) -> Result<(), Fault> {
        self.canceller.leave();
        if let Err(refusal) = self.connection.run("RELEASE dunlin_step").await {
            if refusal.is_unreachable() {
                return Err(refusal.fault);
            }
            self.rollback().await?;
            return Err(match refusal.code.as_str() {
                IN_FAILED_TRANSACTION => {
                    Fault::failed("a statement failed, and the operation ignored its error")
                        .with_hint("return the error, or run the statement in a savepoint")
                }
                _ => refusal.fault,
            });
        }
        match self.try_commit().await {
            Ok(()) => Ok(()),
            Err(refusal) => Err(self.fail(refusal).await),
        }
    }

    async fn rollback(&mut self) -> Result<(), Fault> {
        self.canceller.leave();
        let mut own = self.connection.run("ROLLBACK TO dunlin_step").await;
        if own.as_ref().is_err_and(|late| late.code == CANCELLED) {
            own = self.connection.run("ROLLBACK TO dunlin_step").await;
        }
        let rolled_back = self.roll_back().await;
        match own {
            Ok(_) => rolled_back.map_err(|refusal| Fault::unreachable(refusal.fault)),
            Err(refusal) if refusal.is_unreachable() => Err(refusal.fault),
            Err(_) => Err(Fault::new(
                FaultKind::Escaped,
                "the operation ended its transaction itself, and what it ran after that may remain",
            )),
        }
    }

    async fn run_in_transaction(&mut self, job: &Job<'_>) -> Result<(), Fault> {
        if let Some(data) = job.text.data() {
            return notices::shown(job, self.load(job, data)).await;
        }
        let script = Script::atomic(job.text, Dialect::Postgres)?;
        let work = async {
            let mut batch = Batch::default();
            add_modes(&mut batch, &script, job.text);
            self.add_script(&mut batch, &script, job.text).await?;
            batch.push_own(["DISCARD TEMP"]);
            batch.push_own(&self.settings.reset);
            batch.push_own(&self.settings.local);
            batch.push_own(&self.settings.idle_timeout);
            self.send(&mut batch, job.text).await
        };
        Ok(notices::shown(job, work).await?)
    }

    async fn run_atomic(
        &mut self,
        job: &Job<'_>,
        change: Option<&ReceiptMove>,
        durability: Durability,
    ) -> Result<(), Fault> {
        if job.text.data().is_some() {
            return crate::data::run_atomic(self, job, change).await;
        }
        let script = Script::atomic(job.text, Dialect::Postgres)?;
        self.prepare_for(change).await?;
        let work = self.try_atomic(&script, job.text, change, durability);
        let result = notices::shown(job, work).await;
        self.canceller.leave();
        match result {
            Ok(()) => Ok(()),
            Err(refusal) => Err(self.fail(refusal).await),
        }
    }

    fn vet(&self, text: &Text) -> Result<(), Fault> {
        if !self.settings.is_pooled() {
            return Ok(());
        }
        let statements = Script::of(text, Dialect::Postgres)?.statements;
        let mut alone = statements.iter().filter(|statement| statement.role.runs_alone().is_some());
        alone.try_for_each(|statement| self.refuse_alone(statement, text))
    }

    async fn run_part(&mut self, job: &Job<'_>, part: &Part) -> Result<(), Fault> {
        self.execute_part(job, part).await
    }

    async fn end_step(&mut self) -> Result<(), Fault> {
        self.end_parts().await
    }

    fn classify(&self, error: &BoxError) -> Option<FaultKind> {
        PgConnection::classify(error)
    }

    fn interrupter(&self) -> Option<Arc<dyn Interrupt>> {
        Some(self.canceller.clone())
    }

    async fn wipe(&mut self, keep: &ReceiptKey) -> Result<(), Fault> {
        self.drop_objects(keep).await
    }

    /// Starting a server process costs more than a tenant's small steps do.
    async fn finish(self: Box<Self>) {
        let is_reusable = self.is_reusable();
        let Self { mut connection, target, .. } = *self;
        if is_reusable && connection.run("DISCARD ALL").await.is_ok() {
            target.connections.give_back(connection);
        }
    }
}

pub(super) fn commit_mode(durability: Durability) -> &'static str {
    match durability {
        Durability::Deferred => "SET LOCAL synchronous_commit = off",
        _ => "SET LOCAL synchronous_commit = on",
    }
}

/// The statements that may come before a transaction's first query.
pub(super) fn leading(statements: &[Statement]) -> &[Statement] {
    let leads =
        |role: &Role| role.is_setting() || matches!(role, Role::Begin | Role::TransactionMode);
    statements.split(|statement| !leads(&statement.role)).next().unwrap_or_default()
}

/// The receipt's update is a query, so the isolation level has to be set before it.
fn add_modes(batch: &mut Batch, script: &Script, text: &Text) {
    for statement in leading(&script.statements) {
        if statement.role == Role::TransactionMode {
            batch.push_statement(statement, text);
        } else if statement.role == Role::Begin {
            let sql = statement.sql(text.body());
            let mut tokens = tokens(sql, Dialect::Postgres);
            let first_mode = tokens.find(|token| {
                let word = sql.get(token.range.clone()).unwrap_or_default().to_ascii_uppercase();
                token.kind == TokenKind::Word
                    && !matches!(word.as_str(), "BEGIN" | "START" | "TRANSACTION" | "WORK")
            });
            if let Some(modes) = first_mode.and_then(|token| sql.get(token.range.start..)) {
                batch
                    .push(&format!("SET TRANSACTION {modes}"), Origin::Line(statement.range.start));
            }
        }
    }
}
