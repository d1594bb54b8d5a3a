//! One line of the file: `{"namespace":"default","more":0,"record":{…}}`.

use dunlin_core::Namespace;
use dunlin_core::driver::{Entry, Head};
use serde::Deserialize;
use serde_json::Value;

const OPENING: &str = r#"{"namespace":"#;

#[derive(Deserialize)]
pub(super) struct Line {
    pub(super) namespace: Namespace,
    /// How many more lines the same append wrote. An append counts once its 0 is there.
    pub(super) more: usize,
    pub(super) record: Head,
}

impl Line {
    pub(super) fn parse(text: &[u8]) -> serde_json::Result<Self> {
        serde_json::from_slice(text)
    }

    /// The record in `text`, which parsed as this line.
    pub(super) fn entry(&self, text: &[u8]) -> Option<Entry> {
        let text = str::from_utf8(text).ok()?;
        let verbatim = text.strip_prefix(&prefix(&self.namespace, self.more));
        let verbatim = verbatim.and_then(|rest| Entry::parse(rest.strip_suffix('}')?).ok());
        // Another program may have respaced the line or reordered its fields.
        verbatim.or_else(|| {
            let line: Value = serde_json::from_str(text).ok()?;
            Some(Entry::new(self.record.clone(), line.get("record")?.to_string()))
        })
    }
}

fn prefix(namespace: &Namespace, more: usize) -> String {
    format!(r#"{OPENING}{},"more":{more},"record":"#, Value::from(namespace.as_str()))
}

pub(super) fn encode(namespace: &Namespace, entries: &[Entry]) -> String {
    let mut text = String::new();
    for (entry, more) in entries.iter().zip((0..entries.len()).rev()) {
        text.extend([&prefix(namespace, more), entry.json(), "}\n"]);
    }
    text
}

/// A line without what editors add around it.
pub(super) fn trim(raw: &[u8]) -> &[u8] {
    raw.strip_prefix("\u{feff}".as_bytes()).unwrap_or(raw).trim_ascii()
}

/// Whether an interrupted write can have left `text`. Some file systems pad one with zeros.
pub(super) fn is_cut_short(text: &[u8], follows_records: bool) -> bool {
    let written = &text[..text.iter().rposition(|byte| *byte != 0).map_or(0, |at| at + 1)];
    if written.is_empty() {
        return follows_records;
    }
    let opens_well = written.iter().zip(OPENING.as_bytes()).all(|(a, b)| a == b);
    opens_well && Line::parse(written).err().is_none_or(|error| error.is_eof())
}
