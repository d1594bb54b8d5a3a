//! The Redis and script targets, and the servers that every test relies on.

#![cfg(test)]
#![cfg(unix)]

mod servers;
