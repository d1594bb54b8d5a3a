//! Keeps the place in a text that runs a part at a time.

use std::fmt;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use crate::{Checksum, Part, Text};

/// The checkpoint of such a text.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Progress {
    statements: usize,
    of: usize,
    /// Where the next one starts.
    line: usize,
    /// Of the finished statements.
    checksum: Checksum,
}

impl Progress {
    /// Says how far a step got, from a checkpoint of any kind.
    pub(crate) fn describe(checkpoint: &str) -> String {
        match serde_json::from_str::<Self>(checkpoint) {
            Ok(progress) => progress.to_string(),
            Err(_) => format!(
                "its last checkpoint is {}",
                &checkpoint[..checkpoint.floor_char_boundary(200)]
            ),
        }
    }
}

impl fmt::Display for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { statements, of, line, .. } = self;
        write!(f, "{statements} of {of} statements finished, and the one at line {line} may have")
    }
}

pub(crate) struct Bookmark<'a> {
    text: &'a Text,
    parts: &'a [Part],
    pub(crate) done: usize,
    hasher: Sha256,
    /// The line at `offset`, kept as it goes so that a long text is scanned once.
    line: usize,
    offset: usize,
}

impl<'a> Bookmark<'a> {
    pub(crate) fn start(text: &'a Text, parts: &'a [Part]) -> Self {
        Self { text, parts, done: 0, hasher: Sha256::new(), line: text.line_at(0), offset: 0 }
    }

    /// The place that `checkpoint` names, if the parts before it are unchanged.
    pub(crate) fn resume(text: &'a Text, parts: &'a [Part], checkpoint: &str) -> Option<Self> {
        let progress: Progress = serde_json::from_str(checkpoint).ok()?;
        let mut bookmark = Self::start(text, parts);
        parts.get(..progress.statements)?.iter().for_each(|_| bookmark.advance());
        (bookmark.checksum() == progress.checksum).then_some(bookmark)
    }

    pub(crate) fn advance(&mut self) {
        let body = self.text.body();
        let Some(part) = self.parts.get(self.done) else { return };
        for line in body.get(part.range.clone()).unwrap_or_default().trim().lines() {
            self.hasher.update(line);
            self.hasher.update(b"\n");
        }
        self.done += 1;
        let next = self.parts.get(self.done).map_or(body.len(), |part| part.range.start);
        self.line += body.get(self.offset..next).unwrap_or_default().matches('\n').count();
        self.offset = next;
    }

    pub(crate) fn checkpoint(&self) -> Option<String> {
        let progress = Progress {
            statements: self.done,
            of: self.parts.len(),
            line: self.line,
            checksum: self.checksum(),
        };
        serde_json::to_string(&progress).ok()
    }

    fn checksum(&self) -> Checksum {
        Checksum::from_sha256(self.hasher.clone().finalize().into())
    }
}
