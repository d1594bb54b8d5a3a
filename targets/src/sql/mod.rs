//! What the SQL targets share: reading a file into statements, and sending them.

mod batch;
mod blocks;
mod classify;
mod connections;
mod effects;
pub(crate) mod history;
mod names;
mod plain_text;
mod script;
mod split;
#[cfg(test)]
mod tests;
#[cfg(any(feature = "mysql", feature = "postgres"))]
pub(crate) mod url;
mod words;

pub(crate) use batch::{Batch, Origin};
pub(crate) use classify::Role;
pub(crate) use connections::Connections;
pub(crate) use names::{Tables, quote};
pub(crate) use plain_text::{Refusal, Reply, Wire, left_open, wire};
pub(crate) use script::{Script, StepScript, is_unclosed, is_unopened};
pub(crate) use split::Statement;
