//! Runs texts and moves receipts.

use std::any::Any;
use std::future;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dunlin_core::driver::{
    Interrupt, Job, Part, ReceiptKey, ReceiptMove, Session, SessionSettings, Urgency,
};
use dunlin_core::{Fault, FaultKind, Language, Text};
use redis::aio::ConnectionLike;
use redis::{Cmd, RedisError, Value};
use tokio::sync::Notify;

use super::commands::{self, Command};
use super::{RedisConnection, RedisTarget, contents, lua};

/// A script's `SELECT` ends with the script, so the step stays in the database that it chose. It
/// fails only for a user who may not select, and who is then in the right database already.
const MOVE_RECEIPT: &str = "\
redis.pcall('SELECT', ARGV[3])
if (redis.call('GET', KEYS[1]) or '') ~= ARGV[1] then return 0 end
redis.call('SET', KEYS[1], ARGV[2])
return 1";

pub(super) struct RedisSession {
    connection: RedisConnection,
    statement_timeout: Option<Duration>,
    abandon: Arc<Abandon>,
}

/// Redis cannot undo a command, so only force stops the wait for one.
#[derive(Default)]
struct Abandon(Notify);

#[async_trait]
impl Interrupt for Abandon {
    async fn interrupt(&self, urgency: Urgency) {
        if urgency == Urgency::Force {
            self.0.notify_waiters();
        }
    }
}

impl RedisSession {
    pub(super) fn new(connection: RedisConnection, settings: &SessionSettings) -> Self {
        Self { connection, statement_timeout: settings.statement_timeout, abandon: Arc::default() }
    }

    async fn send(&mut self, command: &Cmd) -> Result<(), Fault> {
        let reply = command.exec_async(&mut self.connection).await;
        reply.map_err(|error| self.connection.target.endpoint.fault(&error))
    }

    async fn run(&mut self, text: &Text, commands: &[Command]) -> Result<(), Fault> {
        if text.language() == Language::Lua {
            let reply = self.send(redis::cmd("EVAL").arg(text.body()).arg(0)).await;
            return reply.map_err(|fault| lua::blame(text, fault));
        }
        match commands {
            [] => Ok(()),
            [only] => self.send(&only.to_cmd()).await.map_err(|fault| only.blame(text, fault)),
            [multi, queued @ .., _exec] => {
                self.run_transaction(queued).await.map_err(|(index, fault)| {
                    index.and_then(|index| queued.get(index)).unwrap_or(multi).blame(text, fault)
                })
            }
        }
    }

    /// A fault comes with the index of the command that caused it, if one did.
    async fn run_transaction(&mut self, queued: &[Command]) -> Result<(), (Option<usize>, Fault)> {
        let mut pipeline = redis::pipe();
        pipeline.atomic();
        for command in queued {
            pipeline.add_command(command.to_cmd());
        }
        // Skips the replies to MULTI and to each command as it is queued.
        let reply = self.connection.req_packed_commands(&pipeline, queued.len() + 1, 1).await;
        let fault = |error: RedisError| self.connection.target.endpoint.fault(&error);
        match reply.map(|mut replies| replies.pop()) {
            Ok(Some(Value::Array(replies))) => {
                let mut errors = replies.into_iter().map(|reply| reply.extract_error().err());
                let first = errors.by_ref().enumerate().find_map(|(at, error)| Some((at, error?)));
                let Some((index, error)) = first else { return Ok(()) };
                let hint = match errors.flatten().count() {
                    0 => "the other commands between MULTI and EXEC took effect".to_owned(),
                    more => format!("{more} more before EXEC failed too; the rest took effect"),
                };
                Err((Some(index), Fault::failed(fault(error)).with_hint(hint)))
            }
            Ok(Some(Value::ServerError(error))) => Err((None, fault(error.into()))),
            Ok(_) => Err((None, Fault::failed("a watched key changed, so EXEC ran nothing"))),
            Err(error) => {
                let refusals = error.clone().into_server_errors().unwrap_or_default();
                let Some((index, refusal)) = refusals.first() else {
                    return Err((None, fault(error)));
                };
                let hint = "none of the commands between MULTI and EXEC ran";
                Err((Some(*index), fault(refusal.clone().into()).with_hint(hint)))
            }
        }
    }
}

/// Asks the server to end the running script, which it does only if that has written nothing.
async fn kill_script(target: RedisTarget) -> Result<(), Fault> {
    // A busy server refuses SELECT, so this stays in database 0.
    let mut connection = RedisConnection::new(target.endpoint.connect_to(0).await?, target);
    if connection.ask::<()>(redis::cmd("SCRIPT").arg("KILL")).await.is_err() {
        connection.ask::<()>(redis::cmd("FUNCTION").arg("KILL")).await?;
    }
    Ok(())
}

#[async_trait]
impl Session for RedisSession {
    fn connection(&mut self) -> &mut (dyn Any + Send) {
        &mut self.connection
    }

    async fn move_receipt(&mut self, change: &ReceiptMove) -> Result<(), Fault> {
        let mut script = redis::cmd("EVAL");
        script.arg(MOVE_RECEIPT).arg(1).arg(self.connection.target.own_keys.receipt(&change.key));
        script.arg(change.from.as_ref().map(ToString::to_string).unwrap_or_default());
        script.arg(change.to.to_string()).arg(self.connection.get_db());
        match self.connection.ask(&script).await? {
            Value::Int(1) => Ok(()),
            Value::Int(_) => Err(Fault::conflict()),
            _ => Err(Fault::invalid("the step left a MULTI open")),
        }
    }

    async fn run_part(&mut self, job: &Job<'_>, part: &Part) -> Result<(), Fault> {
        let text = job.text;
        let is_lua = text.language() == Language::Lua;
        let commands = if is_lua { Vec::new() } else { commands::parse(text, part.range.clone())? };
        let (abandon, limit) = (Arc::clone(&self.abandon), self.statement_timeout);
        let time_is_up = async {
            match limit.filter(|limit| !limit.is_zero()) {
                Some(limit) => tokio::time::sleep(limit).await,
                None => future::pending().await,
            }
        };
        let reason = tokio::select! {
            biased;
            outcome = self.run(text, &commands) => return outcome,
            () = abandon.0.notified() => "the step was stopped",
            () = time_is_up => "the statement timeout passed",
        };
        if is_lua || commands.iter().any(Command::runs_script) {
            // The server answers nobody for the first seconds of a script.
            tokio::spawn(kill_script(self.connection.target.clone()));
        }
        // This kind has the session dropped, which also ends a blocking command.
        Err(Fault::unreachable(format!("{reason} before Redis answered"))
            .at_line(text.line_at(part.range.start)))
    }

    async fn end_step(&mut self) -> Result<(), Fault> {
        if self.connection.target.endpoint.is_cluster() {
            return Ok(());
        }
        let mut select = redis::cmd("SELECT");
        select.arg(self.connection.get_db());
        let left_multi_open = self.connection.ask::<()>(&redis::cmd("DISCARD")).await.is_ok();
        for reset in [redis::cmd("UNWATCH"), select] {
            match self.connection.ask::<()>(&reset).await {
                Err(fault) if fault.kind() == FaultKind::Unreachable => return Err(fault),
                // A user who may not send these has nothing to undo.
                Ok(()) | Err(_) => {}
            }
        }
        if left_multi_open {
            return Err(Fault::invalid("the step left a MULTI open, whose commands never ran"));
        }
        Ok(())
    }

    fn interrupter(&self) -> Option<Arc<dyn Interrupt>> {
        Some(self.abandon.clone())
    }

    async fn wipe(&mut self, keep: &ReceiptKey) -> Result<(), Fault> {
        contents::wipe(&mut self.connection, keep).await
    }
}
