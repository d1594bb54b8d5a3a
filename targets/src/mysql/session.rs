//! Runs texts a statement at a time.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use async_trait::async_trait;
use dunlin_core::driver::{
    Interrupt, Job, Part, ReceiptKey, ReceiptMove, Session, SessionSettings, Urgency,
};
use dunlin_core::sql::Dialect;
use dunlin_core::{Fault, FaultKind};
use sqlx::{Connection, MySql, MySqlConnection};

use super::errors::SYNTAX_ERROR;
use super::{MySqlTarget, catalog, identifier, load, receipt};
use crate::sql::{Connections, Refusal, Role, Script, Statement, StepScript, Wire, left_open};

pub(super) struct MySqlSession {
    connection: MySqlConnection,
    target: MySqlTarget,
    limits: SessionSettings,
    killer: Arc<Killer>,
    /// Returns to the role that the connection started with.
    starting_role: String,
    /// The running text's last `SET ROLE`.
    current_role: Option<String>,
    script: StepScript,
    /// The step may have changed the session.
    is_changed: bool,
}

impl MySqlSession {
    pub(super) async fn open(target: MySqlTarget, limits: SessionSettings) -> Result<Self, Fault> {
        let query = "SELECT connection_id(), version(), current_role()";
        let taken = target.connections.take(|c| Box::pin(c.rows(query))).await?;
        let (mut connection, rows) = taken;
        let [id, version, role] = rows?.pop().unwrap_or_default();
        let is_mariadb = version.contains("MariaDB");

        let limit = limits.statement_timeout.map_or(0, |limit| limit.as_millis().max(1));
        let mut settings = vec!["autocommit = 1".to_owned()];
        settings.push(match is_mariadb {
            true => format!("max_statement_time = {limit} / 1000"),
            false => format!("max_execution_time = {limit}"),
        });
        settings.extend(limits.lock_wait.map(|wait| {
            let seconds = wait.as_millis().div_ceil(1000).max(1);
            format!("lock_wait_timeout = {seconds}, innodb_lock_wait_timeout = {seconds}")
        }));
        if target.connections.pool().is_none() {
            // sqlx adds modes of its own, under which files differ from what the client makes of them.
            settings.push("sql_mode = DEFAULT".to_owned());
        }
        connection.run(format!("SET {}", settings.join(", "))).await?;

        let role = match role.as_str() {
            "" => "NONE".to_owned(),
            name if is_mariadb => identifier(name),
            _ => role,
        };
        let id = AtomicU64::new(id.parse().unwrap_or_default());
        Ok(Self {
            connection,
            killer: Arc::new(Killer { connections: Arc::clone(&target.connections), id }),
            target,
            limits,
            starting_role: format!("SET ROLE {role}"),
            current_role: None,
            script: StepScript::default(),
            is_changed: false,
        })
    }

    async fn try_part(&mut self, job: &Job<'_>, part: &Part) -> Result<(), Fault> {
        if !self.script.is_started() {
            for sql in Script::preamble(job.text, Dialect::MySql)? {
                // A layout knows no dialect, and no binary type has one name everywhere.
                let sql = sql.replace(" bytea ", " blob ");
                self.connection.run(sql).await?;
            }
        }
        let script = self.script.get(job.text, Dialect::MySql)?;
        let statements = script.part(part);
        for statement in statements {
            self.is_changed |= statement.role != Role::Inert;
            let sql = statement.sql(job.text.body());
            self.connection.run(sql).await.map_err(|refusal| locate(refusal, statement, job))?;
            if statement.role == Role::Privileges {
                self.current_role = Some(sql.to_owned());
            }
        }
        if !part.is_setting {
            // A part is reported as done only once it is committed.
            let finish = "SHOW WARNINGS; COMMIT; UNLOCK TABLES";
            for [level, _, message] in self.connection.rows(finish).await? {
                (job.output)(&format!("{}: {message}", level.to_ascii_uppercase()));
            }
        }
        Ok(())
    }
}

/// A syntax error ends with its line within the statement.
fn locate(refusal: Refusal, statement: &Statement, job: &Job<'_>) -> Fault {
    let message = refusal.fault.to_string();
    let within = message.rsplit_once(" at line ").filter(|_| refusal.code == SYNTAX_ERROR);
    let within = within.and_then(|(_, line)| line.parse::<usize>().ok()).unwrap_or(1);
    let line = job.text.line_at(statement.range.start).saturating_add(within.saturating_sub(1));
    match refusal.fault.kind() {
        // In a statement, an unknown or forbidden database is an error like any other.
        FaultKind::Denied => Fault::failed(message).at_line(line),
        _ => refusal.fault.at_line(line),
    }
}

#[async_trait]
impl Session for MySqlSession {
    fn connection(&mut self) -> &mut (dyn Any + Send) {
        self.is_changed = true;
        &mut self.connection
    }

    async fn move_receipt(&mut self, change: &ReceiptMove) -> Result<(), Fault> {
        let table = self.target.receipt_table()?;
        let Some(role) = self.current_role.clone() else {
            return receipt::write(&mut self.connection, &table, change).await;
        };
        self.connection.run(self.starting_role.clone()).await?;
        let result = receipt::write(&mut self.connection, &table, change).await;
        self.connection.run(role).await.map_err(|refusal| Fault::unreachable(refusal.fault))?;
        result
    }

    async fn begin(&mut self, change: Option<&ReceiptMove>) -> Result<(), Fault> {
        let table = self.target.receipt_table()?;
        let begun = match change {
            Some(change) => receipt::begin_with(&mut self.connection, &table, change, "").await,
            None => self.connection.run("START TRANSACTION").await.map(drop),
        };
        if begun.is_err() {
            self.rollback().await?;
        }
        Ok(begun?)
    }

    async fn commit(&mut self) -> Result<(), Fault> {
        // Only the receipt can tell what a commit that failed has left.
        let committed = self.connection.run("COMMIT").await;
        committed.map(drop).map_err(|refusal| Fault::unreachable(refusal.fault))
    }

    async fn rollback(&mut self) -> Result<(), Fault> {
        let rolled_back = self.connection.run("ROLLBACK").await;
        rolled_back.map(drop).map_err(|refusal| Fault::unreachable(refusal.fault))
    }

    async fn run_in_transaction(&mut self, job: &Job<'_>) -> Result<(), Fault> {
        let data =
            job.text.data().ok_or_else(|| Fault::invalid("only data files are atomic here"))?;
        load::load(&mut self.connection, job, data).await
    }

    async fn run_part(&mut self, job: &Job<'_>, part: &Part) -> Result<(), Fault> {
        let result = self.try_part(job, part).await;
        if let Err(fault) = &result
            && self.connection.run("ROLLBACK; UNLOCK TABLES").await.is_err()
        {
            let lost = Fault::unreachable(fault);
            return Err(fault.line().into_iter().fold(lost, Fault::at_line));
        }
        result
    }

    /// No statement resets a whole session, so a changed one is replaced.
    async fn end_step(&mut self) -> Result<(), Fault> {
        let ran_text = self.script.end().is_some();
        if !self.is_changed {
            return Ok(());
        }
        // A savepoint outlives its statement only inside a transaction.
        let probe = "SAVEPOINT dunlin_step; RELEASE SAVEPOINT dunlin_step; ROLLBACK";
        let is_open = !ran_text && self.connection.run(probe).await.is_ok();
        let fresh = Self::open(self.target.clone(), self.limits.clone()).await;
        let mut fresh = fresh.map_err(Fault::unreachable)?;
        self.killer.id.store(fresh.killer.id.load(SeqCst), SeqCst);
        fresh.killer = Arc::clone(&self.killer);
        let _ = std::mem::replace(self, fresh).connection.close().await;
        if is_open { Err(left_open()) } else { Ok(()) }
    }

    fn interrupter(&self) -> Option<Arc<dyn Interrupt>> {
        Some(self.killer.clone())
    }

    async fn wipe(&mut self, keep: &ReceiptKey) -> Result<(), Fault> {
        catalog::wipe(&mut self.connection, &self.target, keep).await
    }
}

struct Killer {
    connections: Arc<Connections<MySql>>,
    id: AtomicU64,
}

#[async_trait]
impl Interrupt for Killer {
    /// Nothing here is sure to be rolled back, so only force stops a statement.
    async fn interrupt(&self, urgency: Urgency) {
        if urgency == Urgency::Force
            && let Ok(mut connection) = self.connections.connect().await
        {
            // Not `KILL QUERY`, after which `SLEEP` and some others return as if they had worked.
            let _ = connection.run(format!("KILL CONNECTION {}", self.id.load(SeqCst))).await;
            let _ = connection.close().await;
        }
    }
}
