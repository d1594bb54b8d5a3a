//! dunlin's stores.
