//! The log: its events, their records, and the state that they add up to.

mod applied;
mod event;
mod journal;
mod record;
mod state;
mod stored;

pub(crate) use applied::Applied;
pub use applied::Origin;
pub use event::{
    AnnouncedStep, Cause, Decision, Effects, Event, Finished, Rebound, Resolution, RunInfo,
    RunOutcome, Summary,
};
pub(crate) use journal::Journal;
pub use record::Record;
pub(crate) use state::{OpenStep, State};
pub use stored::{LoggedOperation, StoredText};
