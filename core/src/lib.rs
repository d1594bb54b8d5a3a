//! The log, the planner and the executor of dunlin, with no driver and no file system.
//!
//! Applications depend on the `dunlin` crate, which re-exports this one.

mod checksum;
mod definition;
mod fault;
mod name;
mod operation;
mod operations;
mod receipt;
mod secret;
pub mod sql;
mod step;
mod store;
mod target;
mod text;
mod version;

pub use async_trait::async_trait;

pub use checksum::{Checksum, RecordHash};
pub use definition::{Definition, Kind, Repeat, Tombstone};
pub use fault::{BoxError, Fault, FaultKind};
pub use name::{Id, Namespace, TargetName};
pub use operation::{Op, Operation, Reversible, StepFn, op};
pub use operations::Operations;
pub use receipt::{Position, Receipt, ReceiptKey, ReceiptMove};
pub use secret::{Address, Secrets};
pub use step::Step;
pub use store::{Entry, Head, Holder, IntoStore, Store};
pub use target::{
    Analysis, Contents, Direction, Durability, Interrupt, IntoTarget, Job, Output, Part, Session,
    SessionSettings, Shape, Target, Urgency,
};
pub use text::{Language, SourceFile, Text, Transaction, Variables};
pub use version::Version;
