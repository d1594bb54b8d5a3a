//! Sends a file's statements in as few messages as their size and `COPY` allow.

use std::mem;
use std::ops::Range;

use dunlin_core::{Fault, Text};
use sqlx::PgConnection;

use super::receipt;
use super::session::PostgresSession;
use crate::sql::{Batch, Origin, Refusal, Role, Statement, Wire};

/// The server holds a whole message, and the parse tree of all of it, in memory.
const MESSAGE_SIZE: usize = 256 * 1024;

impl PostgresSession {
    /// Adds statements to the batch, and sends it whenever it cannot wait. Such a pause must fall
    /// inside a transaction, or the statements before it would be committed together.
    pub(super) async fn add(
        &mut self,
        batch: &mut Batch,
        statement: &Statement,
        text: &Text,
    ) -> Result<(), Refusal> {
        const CHANGES_PARSING: &str = "standard_conforming_strings";
        match &statement.role {
            Role::Ignored => return Ok(()),
            Role::Copy { rows } => {
                self.pause(batch, text).await?;
                return self.copy(statement, rows, text).await;
            }
            _ if batch.sql().len() > MESSAGE_SIZE => self.pause(batch, text).await?,
            _ => {}
        }
        batch.push_statement(statement, text);
        let sql = statement.sql(text.body());
        if statement.role == Role::Setting && sql.contains(CHANGES_PARSING) && sql.contains("off") {
            self.pause(batch, text).await?;
        }
        Ok(())
    }

    /// Sends the batch, with a limit on how long the transaction then waits for the next.
    pub(super) async fn pause(&mut self, batch: &mut Batch, text: &Text) -> Result<(), Refusal> {
        if !batch.sql().is_empty() {
            batch.push_own(&self.settings.idle_timeout);
        }
        self.send(batch, text).await
    }

    pub(super) async fn send(&mut self, batch: &mut Batch, text: &Text) -> Result<(), Refusal> {
        let batch = mem::take(batch);
        if batch.sql().is_empty() {
            return Ok(());
        }
        self.canceller.check()?;
        let marker = &self.canceller.marker;
        let Err(mut refusal) = self.connection.run(format!("{marker}{}", batch.sql())).await else {
            return Ok(());
        };
        refusal.position = refusal.position.map(|position| position.saturating_sub(marker.len()));
        Err(match batch.blame(&refusal) {
            Origin::Receipt => receipt::fault(refusal).into(),
            origin => Refusal { fault: origin.locate(refusal.fault, text), ..refusal },
        })
    }

    async fn copy(
        &mut self,
        statement: &Statement,
        rows: &Range<usize>,
        text: &Text,
    ) -> Result<(), Refusal> {
        let sql = format!("{}{}", self.canceller.marker, statement.sql(text.body()));
        let data = text.body().as_bytes().get(rows.clone()).unwrap_or_default();
        self.canceller.check()?;
        let stream = async {
            let mut copy = self.connection.copy_in_raw(&sql).await?;
            for chunk in data.chunks(MESSAGE_SIZE) {
                copy.send(chunk).await?;
            }
            copy.finish().await
        };
        let Err(refusal) = stream.await.map_err(PgConnection::refusal) else { return Ok(()) };
        let line = match row_number(&refusal.fault) {
            Some(row) => text.line_at(rows.start).saturating_add(row.saturating_sub(1)),
            None => text.line_at(statement.range.start),
        };
        Err(Refusal { fault: refusal.fault.at_line(line), ..refusal })
    }
}

/// The 3 in a last line such as `CONTEXT: COPY people, line 3, column age: "x"`.
pub(super) fn row_number(fault: &Fault) -> Option<usize> {
    let message = fault.to_string();
    let (_, context) = message.split_once("\nCONTEXT: ")?;
    let (_, rest) = context.split_once("COPY ")?.1.split_once(", line ")?;
    rest.split(|character: char| !character.is_ascii_digit()).next()?.parse().ok()
}
