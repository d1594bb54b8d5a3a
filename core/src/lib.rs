//! The log, the planner and the executor of dunlin, with no driver and no file system.
//!
//! Applications depend on the `dunlin` crate, which re-exports this one.

mod checksum;
mod data;
mod definition;
mod error;
mod fault;
mod fleet;
mod graph;
mod hint;
mod holdings;
mod log;
mod migrator;
mod name;
mod observe;
mod operation;
mod operations;
mod plan;
mod receipt;
mod report;
mod run;
mod secret;
mod sequence;
#[cfg(test)]
mod simulation;
pub mod sql;
mod step;
mod store;
mod target;
mod text;
mod version;

pub use async_trait::async_trait;

pub use checksum::{Checksum, RecordHash};
pub use data::{DataOptions, DateOrder, DecimalMark};
pub use definition::{Definition, Kind, Repeat, Tombstone};
pub use error::{Error, ErrorClass, ErrorKind};
pub use fault::{BoxError, Fault, FaultKind};
pub use fleet::{
    Fleet, Halt, Migrated, Outcome, Place, Progress, Rollout, Tenant, TenantState, TenantStatus,
};
pub use graph::Graph;
pub use hint::Hint;
pub use log::{
    AnnouncedStep, Cause, Decision, Effects, Event, Finished, LoggedOperation, Origin, Rebound,
    Record, Resolution, RunInfo, RunOutcome, StoredText, Summary,
};
pub use migrator::HistoryTable;
pub use migrator::Seeds;
pub use migrator::{
    Adoption, Belief, Builder, Cancellation, Copied, CopyMode, Migrator, OperationState,
    OperationStatus, Rebinding, Ruling, Status, TargetRebinding,
};
pub use migrator::{PassedOver, Presence, Rehearsal, RoundTrip, Scratch, Squash, Survey, Surveyed};
pub use name::{Id, Namespace, TargetName};
pub use observe::{Hooks, Notice, Observer};
pub use operation::{Op, Operation, Reversible, StepFn, op};
pub use operations::Operations;
pub use plan::{Down, Goal, Naming, Plan, PlannedStep, Policies, Policy, Up};
pub use receipt::{Position, Receipt, ReceiptKey, ReceiptMove};
pub use report::{Doubt, Failure, Location, Report, StepReport, Warning, WarningKind};
pub use run::Mismatch;
pub use secret::{Address, Secrets};
pub use sequence::{Sequence, SequenceError};
pub use step::Step;
pub use store::{Entry, Head, Holder, IntoStore, Store};
pub use target::{
    Analysis, Contents, Direction, Durability, Interrupt, IntoTarget, Job, Output, Part, Session,
    SessionSettings, Shape, Target, Urgency,
};
pub use text::{Language, SourceFile, Text, Transaction, Variables};
pub use version::Version;
