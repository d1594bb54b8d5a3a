//! dunlin's sources.
