//! dunlin's cli.
