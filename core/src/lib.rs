//! dunlin's core.
