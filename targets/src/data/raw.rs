//! What the `csv` crate does not tell: how a record was quoted, and on which line it began.

use std::io::{self, Read};

use super::rows::Input;

/// A quote that is never closed would otherwise take the whole file into memory.
pub(super) const LARGEST_ROW: usize = 16 << 20;

/// Keeps the bytes that have been read until their record is done with.
pub(super) struct Tap<'a> {
    input: Input<'a>,
    window: Vec<u8>,
    /// How much of the window, and of the whole input, has been taken.
    taken: usize,
    position: u64,
}

impl<'a> Tap<'a> {
    pub(super) fn new(input: Input<'a>) -> Self {
        Self { input, window: Vec::new(), taken: 0, position: 0 }
    }

    /// The bytes from the end of the last call's up to `position`.
    pub(super) fn take_until(&mut self, position: u64) -> &[u8] {
        let start = self.taken;
        self.taken += usize::try_from(position.saturating_sub(self.position)).unwrap_or_default();
        self.position = position;
        self.window.get(start..self.taken).unwrap_or_default()
    }
}

impl Read for Tap<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.window.drain(..std::mem::take(&mut self.taken).min(self.window.len()));
        if self.window.len() > LARGEST_ROW {
            return Err(io::Error::other("a row is over 16 MiB, or a quote is never closed"));
        }
        let count = self.input.read(buffer)?;
        self.window.extend_from_slice(&buffer[..count]);
        Ok(count)
    }
}

/// Counts LF, CRLF and CR alike, across pieces.
#[derive(Default)]
pub(super) struct LineEnds {
    after_return: bool,
}

impl LineEnds {
    pub(super) fn count(&mut self, bytes: &[u8]) -> usize {
        let is_end = |byte: &&u8| {
            let after_return = std::mem::replace(&mut self.after_return, **byte == b'\r');
            self.after_return || (**byte == b'\n' && !after_return)
        };
        bytes.iter().filter(is_end).count()
    }
}

/// Notes whether each field of a record is in quotes. The error is the index of a field whose
/// quotes the `csv` crate would quietly repair, perhaps by joining several rows into one.
pub(super) fn quoting(mut raw: &[u8], separator: u8, quoted: &mut Vec<bool>) -> Result<(), usize> {
    loop {
        let field = quoted.len();
        let is_quoted = raw.first() == Some(&b'"');
        if is_quoted {
            while let [b'"', inside @ ..] = raw {
                let close = inside.iter().position(|byte| *byte == b'"').ok_or(field)?;
                raw = &inside[close + 1..];
            }
        }
        let end = raw.iter().position(|byte| *byte == separator);
        let rest = &raw[..end.unwrap_or(raw.len())];
        if (is_quoted && !rest.is_empty()) || rest.trim_ascii_start().starts_with(b"\"") {
            return Err(field);
        }
        quoted.push(is_quoted);
        let Some(end) = end else { return Ok(()) };
        raw = &raw[end + 1..];
    }
}
