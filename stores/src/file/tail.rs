//! Finds a log's last record by reading the file backwards.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};

use dunlin_core::Namespace;
use dunlin_core::driver::Entry;

use super::line::{Line, trim};

const FIRST_READ: u64 = 4096;

pub(super) fn read_span(mut file: &File, start: u64, end: u64) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(usize::try_from(end - start).unwrap_or_default());
    file.seek(SeekFrom::Start(start))?;
    file.take(end - start).read_to_end(&mut bytes)?;
    Ok(bytes)
}

/// The last entry of `namespace` in a file of `length` bytes, and how many bytes were searched.
///
/// `None` if there is no such entry, or anything after it is torn or damaged: only a pass from the
/// start can tell which.
pub(super) fn find(
    file: &File,
    length: u64,
    namespace: &Namespace,
) -> io::Result<Option<(Entry, u64)>> {
    let (mut end, mut size) = (length, FIRST_READ);
    let mut is_final = true;
    while end > 0 {
        let start = end.saturating_sub(size);
        let bytes = read_span(file, start, end)?;
        let mut lines = bytes.split_inclusive(|byte| *byte == b'\n');
        if start > 0 {
            // It may begin before `start`; the next, larger read has more of it.
            lines.next();
        }
        for raw in lines.rev() {
            end -= raw.len() as u64;
            let text = trim(raw);
            if text.is_empty() {
                continue;
            }
            let Some(line) = Line::parse(text).ok().filter(|line| !is_final || line.more == 0)
            else {
                return Ok(None);
            };
            if line.namespace == *namespace {
                return Ok(line.entry(text).map(|entry| (entry, length - end)));
            }
            is_final = false;
        }
        if start == 0 {
            break;
        }
        size = size.saturating_mul(2);
    }
    Ok(None)
}
