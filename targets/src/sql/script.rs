//! A text as statements, and whether they run whole or in parts.

use std::sync::Arc;

use dunlin_core::driver::{Analysis, Part, Shape};
use dunlin_core::sql::Dialect;
use dunlin_core::{Fault, Language, Text, Transaction};

use super::effects::Effects;
use super::split::{Flaw, split};
use super::{Role, Statement};

#[derive(Debug)]
pub(crate) struct Script {
    dialect: Dialect,
    pub(crate) statements: Vec<Statement>,
    pub(crate) effects: Effects,
}

impl Script {
    pub(crate) fn of(text: &Text, dialect: Dialect) -> Result<Self, Fault> {
        if text.language() != Language::Sql {
            return Err(Fault::invalid(format!("a SQL database cannot run {}", text.language())));
        }
        let (statements, effects) =
            split(text.body(), dialect).map_err(|flaw| refuse(flaw, text))?;
        Ok(Self { dialect, statements, effects })
    }

    /// For a text that is about to be put in a transaction, which it must not be able to end.
    pub(crate) fn atomic(text: &Text, dialect: Dialect) -> Result<Self, Fault> {
        let script = Self::of(text, dialect)?;
        script.why_not_atomic(text).map_or(Ok(script), |why| Err(Fault::invalid(why)))
    }

    /// The statements of the text's preamble.
    pub(crate) fn preamble(text: &Text, dialect: Dialect) -> Result<Vec<&str>, Fault> {
        let sql = text.preamble().unwrap_or_default();
        let (statements, _) = split(sql, dialect).map_err(|flaw| Fault::invalid(flaw.message))?;
        Ok(statements.iter().map(|statement| statement.sql(sql)).collect())
    }

    pub(crate) fn analyze(text: &Text, dialect: Dialect) -> Result<Analysis, Fault> {
        let script = Self::of(text, dialect)?;
        let is_allowed = text.transaction() == Transaction::Auto;
        let why_not_atomic = script.why_not_atomic(text).filter(|_| is_allowed);
        let shape = if is_allowed && why_not_atomic.is_none() && dialect != Dialect::MySql {
            Shape::Atomic
        } else {
            Shape::Parts(script.parts(is_allowed).map_err(|flaw| refuse(flaw, text))?)
        };
        let mut analysis = Analysis::new(shape);
        analysis.why_not_atomic = why_not_atomic;
        analysis.is_empty = script.statements.is_empty();
        analysis.destroys = script.effects.destroys;
        analysis.changes_schema = script.effects.changes_schema;
        Ok(analysis)
    }

    pub(crate) fn roles(&self) -> impl Iterator<Item = &Role> {
        self.statements.iter().map(|statement| &statement.role)
    }

    pub(crate) fn part(&self, part: &Part) -> &[Statement] {
        let before = |offset| self.statements.partition_point(|s| s.range.start < offset);
        self.statements.get(before(part.range.start)..before(part.range.end)).unwrap_or_default()
    }

    fn why_not_atomic(&self, text: &Text) -> Option<String> {
        if self.dialect == Dialect::MySql {
            return None;
        }
        let line = |statement: &Statement| text.line_at(statement.range.start);
        if let Some((alone, name)) =
            self.statements.iter().find_map(|s| Some((s, s.role.runs_alone()?)))
        {
            return Some(format!("line {}: {name} cannot run in a transaction", line(alone)));
        }
        // Settings may stand outside the BEGIN and COMMIT that wrap a file, as they do in a dump.
        let mut inner =
            self.statements.iter().filter(|s| !s.role.is_setting() && s.role != Role::Report);
        let mut unwrapped = inner.clone();
        if unwrapped.next().is_some_and(|first| first.role == Role::Begin)
            && unwrapped.next_back().is_some_and(|last| last.role == Role::Commit)
        {
            inner = unwrapped;
        }
        let control = inner.find(|statement| statement.role.controls_transaction())?;
        Some(format!("line {}: the file controls its own transactions", line(control)))
    }

    fn parts(&self, expects_wrapper: bool) -> Result<Vec<Part>, Flaw> {
        // `COMMIT; ...; BEGIN;` is how files step out of the transaction of other tools.
        let first_control = self.roles().position(Role::controls_transaction);
        let before_control = first_control.and_then(|at| self.statements.get(..=at));
        let steps_out = before_control.filter(|statements| is_unopened(statements));
        let is_wrapped = expects_wrapper
            && self.dialect != Dialect::MySql
            && steps_out.is_some_and(|all| all.iter().all(|s| s.role.runs_alone().is_none()));

        let mut group = Group { in_transaction: is_wrapped, ..Group::default() };
        let mut parts = Vec::new();
        let mut start = None;
        for statement in &self.statements {
            let is_alone = start.is_none();
            let from = *start.get_or_insert(statement.range.start);
            group.follow(&statement.role, self.dialect);
            if !group.is_open() {
                let range = from..statement.range.end;
                let is_setting = statement.role.is_setting()
                    || matches!(statement.role, Role::Alone("ATTACH" | "DETACH"));
                let part = if is_alone && is_setting { Part::setting } else { Part::new };
                parts.push(part(range));
                start = None;
            }
        }
        if let (Some(from), Some(last)) = (start, self.statements.last()) {
            if steps_out.is_none() && self.dialect != Dialect::MySql {
                let message = "this transaction is never committed";
                return Err(Flaw::new(from, message, "add COMMIT at its end"));
            }
            parts.push(Part::new(from..last.range.end));
        }
        Ok(parts)
    }
}

/// What holds statements together in one part.
#[derive(Debug, Default)]
struct Group<'a> {
    in_transaction: bool,
    /// The SQLite savepoint that began the transaction, and how many share its name.
    savepoint: Option<(&'a str, usize)>,
    holds_tables: bool,
    commits_by_hand: bool,
    /// MySQL's `SET TRANSACTION` is for the next transaction, which must not be the receipt's.
    awaits_transaction: bool,
}

impl<'a> Group<'a> {
    fn is_open(&self) -> bool {
        self.in_transaction
            || self.savepoint.is_some()
            || self.holds_tables
            || self.awaits_transaction
    }

    fn follow(&mut self, role: &'a Role, dialect: Dialect) {
        self.awaits_transaction = *role == Role::TransactionMode && dialect == Dialect::MySql;
        match role {
            Role::Begin | Role::Chain => self.in_transaction = true,
            Role::Commit | Role::Abandon => (self.in_transaction, self.savepoint) = (false, None),
            Role::Savepoint(name) if !self.in_transaction => {
                let (outermost, count) = self.savepoint.get_or_insert((name, 0));
                *count += usize::from(**outermost == **name);
            }
            Role::Release(name) => {
                if let Some((outermost, count)) = self.savepoint.filter(|(n, _)| **n == **name) {
                    self.savepoint = (count > 1).then(|| (outermost, count - 1));
                }
            }
            Role::LockTables => self.holds_tables = true,
            Role::UnlockTables => self.holds_tables = false,
            Role::Autocommit(is_on) => {
                self.in_transaction &= !(self.commits_by_hand && *is_on);
                self.commits_by_hand = !is_on;
            }
            role => self.in_transaction |= self.commits_by_hand && !role.is_setting(),
        }
    }
}

/// Whether a part ends a transaction that it did not begin.
pub(crate) fn is_unopened(part: &[Statement]) -> bool {
    let first = part.iter().find(|statement| statement.role.controls_transaction());
    first.is_some_and(|statement| statement.role != Role::Begin)
}

/// Whether a part leaves its transaction for the runner to commit.
pub(crate) fn is_unclosed(part: &[Statement]) -> bool {
    let last = part.iter().rfind(|statement| statement.role.controls_transaction());
    last.is_some_and(|statement| matches!(statement.role, Role::Begin | Role::Chain))
}

fn refuse(flaw: Flaw, text: &Text) -> Fault {
    Fault::invalid(flaw.message).with_hint(flaw.hint).at_line(text.line_at(flaw.at))
}

/// The script of the step that is running in parts, so that it is read only once.
#[derive(Debug, Default)]
pub(crate) struct StepScript(Option<Arc<Script>>);

impl StepScript {
    pub(crate) fn is_started(&self) -> bool {
        self.0.is_some()
    }

    pub(crate) fn get(&mut self, text: &Text, dialect: Dialect) -> Result<Arc<Script>, Fault> {
        match &self.0 {
            Some(script) => Ok(Arc::clone(script)),
            None => Ok(Arc::clone(self.0.insert(Arc::new(Script::of(text, dialect)?)))),
        }
    }

    pub(crate) fn end(&mut self) -> Option<Arc<Script>> {
        self.0.take()
    }
}
