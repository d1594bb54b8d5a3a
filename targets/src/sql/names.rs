//! dunlin's own tables, and quoting.

/// Puts text between two marks, and doubles the mark inside it.
pub(crate) fn quote(text: &str, mark: char) -> String {
    format!("{mark}{}{mark}", text.replace(mark, &format!("{mark}{mark}")))
}

/// The tables that dunlin may keep in a database.
#[derive(Debug, Clone)]
pub(crate) struct Tables {
    pub(crate) prefix: String,
    pub(crate) keeps_receipts: bool,
}

impl Default for Tables {
    fn default() -> Self {
        Self { prefix: "dunlin".to_owned(), keeps_receipts: true }
    }
}

impl Tables {
    pub(crate) fn receipt(&self) -> String {
        format!("{}_receipt", self.prefix)
    }

    /// The tables of a store in the same database.
    pub(crate) fn of_store(&self) -> [String; 2] {
        ["log", "lock"].map(|name| format!("{}_{name}", self.prefix))
    }

    pub(crate) fn all(&self) -> [String; 3] {
        let [log, lock] = self.of_store();
        [log, lock, self.receipt()]
    }
}
