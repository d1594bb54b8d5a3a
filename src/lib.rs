//! Runs ordered operations against anything, and keeps their history in an append-only log.

#[cfg(feature = "cli")]
pub use dunlin_cli as cli;
pub use dunlin_core::*;
pub use dunlin_sources as sources;
pub use dunlin_sources::embedded;
pub use dunlin_stores as stores;
pub use dunlin_targets as targets;
