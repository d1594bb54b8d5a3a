//! One connection, on which a run makes its changes.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dunlin_core::driver::{
    Durability, Interrupt, Job, Part, ReceiptKey, ReceiptMove, Session, SessionSettings,
};
use dunlin_core::sql::Dialect;
use dunlin_core::{BoxError, Fault, FaultKind};
use sqlx::sqlite::SqliteTransactionManager as Transactions;
use sqlx::{Connection, SqlSafeStr, SqliteConnection};
use sqlx_core::transaction::TransactionManager;

use super::errors::ended_early;
use super::foreign_keys::{Needs, Orphans};
use super::parts::PartsState;
use super::transactions::Stretch;
use super::watchdog::Watchdog;
use super::{SqliteTarget, catalog};
use crate::sql::{Refusal, Script, Tables, Wire};

const DEFAULT_LOCK_WAIT: Duration = Duration::from_secs(30);

pub(super) struct SqliteSession {
    pub(super) connection: SqliteConnection,
    pub(super) tables: Tables,
    pub(super) receipt_table: String,
    pub(super) lock_wait: Duration,
    pub(super) watchdog: Arc<Watchdog>,
    pub(super) starts_enforcing_keys: bool,
    pub(super) enforces_keys: bool,
    /// The running script needs foreign keys off, whether or not they could be turned off.
    pub(super) wants_keys_off: bool,
    pub(super) pragmas_to_restore: Vec<String>,
    /// What the application's pool had put on the connection.
    pub(super) own_temporaries: Vec<[String; 2]>,
    pub(super) own_attachments: Vec<[String; 1]>,
    pub(super) stretch: Option<Stretch>,
    pub(super) parts: Option<Arc<PartsState>>,
    /// What a text in parts found before it turned foreign keys off.
    pub(super) orphans: Option<Orphans>,
}

impl SqliteSession {
    pub(super) async fn open(
        target: &SqliteTarget,
        limits: &SessionSettings,
    ) -> Result<Self, Fault> {
        let mut connection = target.take_connection().await?;
        let enforces_keys = connection.value("PRAGMA foreign_keys").await?.as_deref() == Some("1");
        let mut session = Self {
            watchdog: Watchdog::install(&mut connection, limits.statement_timeout).await?,
            connection,
            tables: target.tables.clone(),
            receipt_table: target.receipt_table(),
            lock_wait: limits.lock_wait.unwrap_or(DEFAULT_LOCK_WAIT),
            starts_enforcing_keys: enforces_keys,
            enforces_keys,
            wants_keys_off: false,
            pragmas_to_restore: Vec::new(),
            own_temporaries: Vec::new(),
            own_attachments: Vec::new(),
            stretch: None,
            parts: None,
            orphans: None,
        };
        session.wait_for_locks(session.lock_wait).await?;
        if target.connections.pool().is_some() {
            session.own_temporaries = session.temporaries().await?;
            session.own_attachments = session.attachments().await?;
            // An application may choose speed over durability, but the log must not outrun the disk.
            let level = session.connection.value("PRAGMA synchronous").await?;
            if matches!(level.as_deref(), Some("0" | "1")) {
                session.connection.run("PRAGMA synchronous = FULL").await?;
            }
        }
        Ok(session)
    }

    async fn try_commit(&mut self) -> Result<(), Refusal> {
        self.connection.run("RELEASE dunlin_transaction").await.map_err(|_| ended_early())?;
        self.drop_temporaries().await?;
        self.watchdog.set_atomic(false);
        while self.connection.is_in_transaction() {
            Transactions::commit(&mut self.connection).await.map_err(SqliteConnection::refusal)?;
        }
        Ok(())
    }

    async fn or_roll_back(&mut self, result: Result<(), Refusal>) -> Result<(), Fault> {
        if result.is_err() {
            self.rollback().await?;
        }
        Ok(result?)
    }
}

impl Drop for SqliteSession {
    fn drop(&mut self) {
        self.watchdog.close();
    }
}

#[async_trait]
impl Session for SqliteSession {
    fn connection(&mut self) -> &mut (dyn Any + Send) {
        &mut self.connection
    }

    async fn move_receipt(&mut self, change: &ReceiptMove) -> Result<(), Fault> {
        self.write_receipt(change).await
    }

    async fn begin(&mut self, change: Option<&ReceiptMove>) -> Result<(), Fault> {
        self.flush().await?;
        // Through sqlx, so that it turns the operation's own `begin` into a savepoint.
        let begin =
            Transactions::begin(&mut self.connection, Some("BEGIN IMMEDIATE".into_sql_str()));
        begin.await.map_err(SqliteConnection::refusal)?;
        self.watchdog.set_atomic(true);
        let moved = self.compare_and_set("SAVEPOINT dunlin_transaction;", change).await;
        self.or_roll_back(moved).await
    }

    async fn commit(&mut self) -> Result<(), Fault> {
        let committed = self.try_commit().await;
        self.or_roll_back(committed).await
    }

    /// The watchdog has refused every commit since `begin`, so nothing of the step can remain.
    async fn rollback(&mut self) -> Result<(), Fault> {
        self.watchdog.set_atomic(false);
        let _ = self.connection.run("ROLLBACK").await;
        // This brings sqlx's count of open transactions back to none, or fails if one is open.
        let probe = async { self.connection.begin().await?.rollback().await };
        probe.await.map_err(Fault::unreachable)?;
        if self.connection.is_in_transaction() {
            return Err(Fault::unreachable("the transaction could not be rolled back"));
        }
        self.restore_pragmas().await
    }

    async fn run_in_transaction(&mut self, job: &Job<'_>) -> Result<(), Fault> {
        if let Some(data) = job.text.data() {
            return self.load(job, data).await;
        }
        let script = Script::atomic(job.text, Dialect::Sqlite)?;
        Ok(self.run_script(&script, job.text, &Needs::of(&script)).await?)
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
        self.execute_atomic(job.text, change, durability).await
    }

    async fn run_part(&mut self, job: &Job<'_>, part: &Part) -> Result<(), Fault> {
        self.execute_part(job.text, part).await
    }

    async fn end_step(&mut self) -> Result<(), Fault> {
        self.end_parts().await
    }

    fn classify(&self, error: &BoxError) -> Option<FaultKind> {
        SqliteConnection::classify(error)
    }

    fn interrupter(&self) -> Option<Arc<dyn Interrupt>> {
        Some(self.watchdog.clone())
    }

    async fn wipe(&mut self, keep: &ReceiptKey) -> Result<(), Fault> {
        self.flush().await?;
        self.enforce_keys(false).await?;
        let wiped = catalog::wipe(&mut self.connection, &self.tables, keep).await;
        let wiped = self.or_roll_back(wiped).await;
        self.enforce_keys(self.starts_enforcing_keys).await?;
        wiped
    }
}
