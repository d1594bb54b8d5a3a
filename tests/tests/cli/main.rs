//! The command line, through the real binary.

#![cfg(unix)]
#![allow(clippy::expect_used, clippy::panic, clippy::unwrap_used, reason = "this is test code")]

mod adopting;
mod deleting;
mod drift;
mod layouts;
mod running;
mod saved_files;
mod sql_files;
mod support;
mod tenants;
