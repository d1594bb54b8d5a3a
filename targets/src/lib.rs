//! dunlin's targets.

#[cfg(feature = "redis")]
mod redis;
#[cfg(feature = "script")]
mod script;

#[cfg(feature = "redis")]
pub use self::redis::{KeyWalk, RedisConnection, RedisStep, RedisTarget};
#[cfg(feature = "script")]
pub use self::script::ScriptTarget;
