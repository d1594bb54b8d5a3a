//! Reading files for a table, without a server.
