//! Turns folders of files into dunlin's operations: at run time with [`Folder`], or at build time
//! with [`embed`] and [`embedded!`].
//!
//! Applications depend on the `dunlin` crate, which re-exports this one as `dunlin::sources`.

mod change;
mod comments;
mod data;
mod decode;
mod detect;
mod directives;
mod disk;
mod draft;
mod embed;
mod embedded;
mod error;
mod folder;
mod inventory;
mod journal;
mod layout;
mod layouts;
mod name;
mod numbering;
mod retired;
mod scan;
mod sections;
mod squash;
mod tree;

pub use change::Change;
#[doc(hidden)]
pub use decode::read_text;
pub use draft::{Draft, DraftKind};
pub use embed::{embed, embed_as};
pub use error::{Problem, ProblemKind, SourceError};
pub use folder::{Folder, Reading};
pub use layout::{Layout, UnknownName};
pub use squash::Squashed;

/// The largest file that is read: 1 GiB.
pub const MAX_FILE_BYTES: u64 = 1 << 30;

/// The most operations that a [`Folder`] may hold.
pub const MAX_OPERATIONS: usize = 100_000;

/// What the code that [`embed`] writes refers to.
#[doc(hidden)]
pub mod __private {
    pub use crate::embedded::{Code, Snapshot, Stored, assemble, refinery};
}
