//! dunlin's examples.
