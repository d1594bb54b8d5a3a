//! Matches keywords and names in a statement.

use dunlin_core::sql::{Dialect, TokenKind, tokens};

/// A token that is not a comment.
#[derive(Debug, Clone, Copy)]
pub(super) struct Word<'a> {
    pub(super) kind: TokenKind,
    pub(super) text: &'a str,
    /// How many parentheses are around it.
    pub(super) depth: usize,
}

impl<'a> Word<'a> {
    pub(super) const NONE: Self = Self { kind: TokenKind::Symbol, text: "", depth: 0 };

    /// Whether it is one of the keywords or symbols in a list such as `TEMP|TEMPORARY`.
    pub(super) fn is(&self, choices: &str) -> bool {
        let mut choices = choices.as_bytes().split(|byte| *byte == b'|');
        choices.any(|choice| choice.eq_ignore_ascii_case(self.text.as_bytes()))
    }

    /// The words inside, if it is a dollar-quoted block of PL/pgSQL.
    pub(super) fn code(&self) -> Option<Vec<Self>> {
        let (tag, rest) = self.text.strip_prefix('$')?.split_once('$')?;
        let code = rest.strip_suffix(&format!("${tag}$")).unwrap_or(rest);
        let (mut words, mut depth) = (Vec::new(), 0_usize);
        for token in tokens(code, Dialect::Postgres) {
            let text = code.get(token.range).unwrap_or_default();
            depth = depth.saturating_sub(usize::from(text == ")"));
            if !matches!(token.kind, TokenKind::LineComment | TokenKind::BlockComment) {
                words.push(Self { kind: token.kind, text, depth });
            }
            depth += usize::from(text == "(");
        }
        Some(words)
    }

    /// In lower case and without quotes, for comparing.
    pub(super) fn plain(&self) -> String {
        self.text.trim_matches(['"', '\'', '`', '[', ']']).to_ascii_lowercase()
    }
}

/// The words of a statement that are still to be read.
///
/// A pattern is a sequence of choices, such as `DROP TABLE|VIEW`.
#[derive(Debug, Clone, Copy)]
pub(super) struct Words<'a>(pub(super) &'a [Word<'a>]);

/// A name that may be qualified.
#[derive(Debug)]
pub(super) struct Name {
    pub(super) written: String,
    /// Its last part, as [`Word::plain`] gives it.
    pub(super) plain: String,
}

impl<'a> Words<'a> {
    pub(super) fn starts(self, pattern: &str) -> bool {
        { self }.eat(pattern)
    }

    /// Moves past the pattern if it comes next.
    pub(super) fn eat(&mut self, pattern: &str) -> bool {
        let mut rest = *self;
        let matches = pattern.split(' ').all(|choices| rest.next().is_some_and(|w| w.is(choices)));
        if matches {
            *self = rest;
        }
        matches
    }

    /// What follows the pattern's first appearance outside parentheses.
    pub(super) fn after(mut self, pattern: &str) -> Option<Self> {
        loop {
            if self.0.first()?.depth == 0 && self.eat(pattern) {
                return Some(self);
            }
            self.next();
        }
    }

    pub(super) fn has(self, pattern: &str) -> bool {
        self.after(pattern).is_some()
    }

    /// Whether one of the choices appears at any depth.
    pub(super) fn mentions(self, choices: &str) -> bool {
        self.0.iter().any(|word| word.is(choices))
    }

    pub(super) fn name(&mut self) -> Option<Name> {
        let mut written = String::new();
        loop {
            let part = self.next().filter(|word| word.kind != TokenKind::Symbol)?;
            written.push_str(part.text);
            if !self.eat(".") {
                return Some(Name { written, plain: part.plain() });
            }
            written.push('.');
        }
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = Word<'a>;

    fn next(&mut self) -> Option<Word<'a>> {
        self.0.split_off_first().copied()
    }
}
