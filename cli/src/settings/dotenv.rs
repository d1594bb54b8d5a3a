//! Reads `.env`.
//!
//! `dotenvy` would turn the password `pa$word` into `pa` without a word, and puts whole lines in
//! its errors. Here a `$` is text unless it plainly names a variable, and an error names only the line.

use std::path::Path;

use crate::error::{CliError, Result};

pub(super) const FILE: &str = ".env";

pub(super) struct Entry {
    pub(super) name: String,
    pub(super) value: String,
    /// It was in single quotes, so `${NAME}` in it is text.
    pub(super) is_literal: bool,
    pub(super) line: usize,
}

pub(super) fn load() -> Result<Vec<Entry>> {
    // Python's virtual environments are often folders of this name.
    match Path::new(FILE).is_file() {
        true => parse(&dunlin_sources::read_text(FILE)?),
        false => Ok(Vec::new()),
    }
}

pub(super) fn is_name(name: &str) -> bool {
    !name.is_empty() && name.chars().all(|c| c.is_ascii_alphanumeric() || "_.-".contains(c))
}

fn parse(text: &str) -> Result<Vec<Entry>> {
    let mut entries = Vec::new();
    let mut lines = text.lines().zip(1..);
    while let Some((written, line)) = lines.next() {
        let refuse = |message, hint| CliError::usage(message, hint).at(FILE, line);
        let written = written.trim_start();
        let written = written.strip_prefix("export ").unwrap_or(written);
        // A bare name passes a variable on, to Docker Compose and to a shell.
        if written.is_empty() || written.starts_with('#') || is_name(written.trim()) {
            continue;
        }
        let (name, value) = written
            .split_once('=')
            .filter(|(name, _)| is_name(name.trim()))
            .ok_or_else(|| refuse("this line sets no variable", "write NAME=value"))?;
        let quote = value.trim_start().chars().next().filter(|first| matches!(first, '"' | '\''));
        let value = match quote {
            Some(quote) => {
                let further = lines.by_ref().map(|(line, _)| line);
                unquote(&value.trim_start()[1..], quote, further).ok_or_else(|| {
                    refuse(
                        "the quotes around this value do not match",
                        "end the value with the quote that it starts with, and put nothing after it",
                    )
                })?
            }
            None if value.trim_start().starts_with(['“', '”', '„', '‘', '’']) => {
                return Err(refuse("this value is in curly quotes", "use straight ones, or none"));
            }
            None => {
                let comment = [" #", "\t#"].iter().filter_map(|start| value.find(start)).min();
                let mut rest = value[..comment.unwrap_or(value.len())].trim();
                let mut value = String::new();
                while let Some((before, after)) = rest.split_once('$') {
                    value.push_str(before);
                    rest = dollar(after, &mut value);
                }
                value + rest
            }
        };
        let name = name.trim().to_owned();
        entries.push(Entry { name, value, is_literal: quote == Some('\''), line });
    }
    Ok(entries)
}

/// Adds a `$` to `value`, and returns what is left of the text `after` it. `$NAME` in capitals
/// becomes a reference that stays as it is written if there is no such variable.
fn dollar<'a>(after: &'a str, value: &mut String) -> &'a str {
    let end = after.find(|c: char| !c.is_ascii_alphanumeric() && c != '_');
    let (name, rest) = after.split_at(end.unwrap_or(after.len()));
    let is_reference = name.starts_with(|c: char| c.is_ascii_uppercase())
        && !name.contains(|c: char| c.is_ascii_lowercase())
        && !value.ends_with('$');
    if is_reference {
        value.extend(["${", name, ":-$", name, "}"]);
    } else {
        value.extend(["$", name]);
    }
    rest
}

/// Reads up to the closing quote, which may be on a further line.
fn unquote<'a>(
    first: &'a str,
    quote: char,
    further: impl Iterator<Item = &'a str>,
) -> Option<String> {
    let mut value = String::new();
    for line in std::iter::once(first).chain(further) {
        let mut chars = line.chars();
        while let Some(c) = chars.next() {
            let rest = chars.as_str();
            if c == quote {
                let after = rest.trim_start();
                return (after.is_empty() || after.starts_with('#')).then_some(value);
            }
            if c == '\\' && quote == '"' && rest.starts_with(['"', '\\', '$', 'n']) {
                match chars.next()? {
                    'n' => value.push('\n'),
                    '$' if rest.starts_with("${") => value.push_str("$$"),
                    escaped => value.push(escaped),
                }
            } else if c == '$' && quote == '"' {
                chars = dollar(rest, &mut value).chars();
            } else {
                value.push(c);
            }
        }
        value.push('\n');
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_read_as_written() {
        for (text, value) in [
            ("A=pa$word#1", "pa$word#1"),
            ("  export A = two words  # why\r\n", "two words"),
            ("A= # nothing", ""),
            (r"A=C:\data\new", r"C:\data\new"),
            (r#"A="say \"hi\" # \\ \$" # why"#, r#"say "hi" # \ $"#),
            (r"A='a\n${B}'", r"a\n${B}"),
            ("B\nA=\"one\ntwo\"\n", "one\ntwo"),
        ] {
            assert_eq!(parse(text).unwrap()[0].value, value, "{text}");
        }
    }

    #[test]
    fn an_error_names_the_line_and_hides_it() {
        for line in ["A='hunter2", "A=\"hunter2\" more", "A: hunter2", "A=“hunter2”"] {
            let error = parse(&format!("# settings\n{line}\n")).err().unwrap();
            assert!(error.message.starts_with(".env:2: "), "{error:?}");
            assert!(!format!("{error:?}").contains("hunter2"));
        }
    }
}
