//! The `Migrator` API on real back ends.

#![cfg(test)]
#![cfg(unix)]

mod adopt;
mod fleet;
mod golden;
mod rehearsals;
mod releases;
mod running;
mod seeds;
