//! dunlin's tests.
