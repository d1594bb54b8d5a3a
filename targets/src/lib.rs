//! dunlin's targets.
