//! Notes what a text destroys, and whether it changes the schema.

use dunlin_core::sql::Dialect;

use super::split::MOST_WORDS;
use super::words::Words;

#[derive(Debug, Clone, Default)]
pub(crate) struct Effects {
    pub(crate) destroys: Vec<String>,
    pub(crate) changes_schema: bool,
    /// It makes a temporary table, view or trigger.
    pub(crate) uses_temporary: bool,
    /// A constraint may be checked only at commit.
    pub(crate) defers_constraints: bool,
}

impl Effects {
    pub(super) fn note(&mut self, mut words: Words<'_>, dialect: Dialect) {
        if words.starts("CREATE|ALTER|PRAGMA") {
            self.defers_constraints |= words.mentions("DEFERRED|defer_foreign_keys");
            self.uses_temporary |= words.mentions("TEMP|TEMPORARY");
        }
        if words.starts("CREATE|DROP TEMP|TEMPORARY") {
            return;
        }
        self.changes_schema |= words.starts("CREATE|ALTER|DROP|RENAME|COMMENT|GRANT|REVOKE");
        if words.eat("DROP") {
            let kind = ["table", "schema", "database"].into_iter().find(|kind| words.eat(kind));
            words.eat("IF EXISTS");
            match kind {
                Some(kind) => self.each_name(words, &format!("drops {kind}")),
                None if words.starts("OWNED") => {
                    self.destroys.push("drops a role's objects".into())
                }
                None if words.eat("TYPE|DOMAIN|EXTENSION") && words.has("CASCADE") => {
                    words.eat("IF EXISTS");
                    self.each_name(words, "drops the columns that depend on");
                }
                None => {}
            }
        } else if words.eat("TRUNCATE") {
            words.eat("TABLE");
            self.each_name(words, "truncates table");
        } else if words.eat("CREATE OR REPLACE TABLE") {
            self.each_name(words, "replaces table");
        } else if words.eat("ALTER TABLE") {
            self.note_alteration(words, dialect);
        } else if words.starts("DELETE|WITH") && words.0.len() < MOST_WORDS {
            let deletion = words.after("DELETE").and_then(|rest| rest.after("FROM"));
            if let Some(rest) = deletion.filter(|rest| !rest.has("WHERE|LIMIT|JOIN")) {
                self.each_name(rest, "deletes every row of");
            }
        }
    }

    fn each_name(&mut self, mut words: Words<'_>, verb: &str) {
        loop {
            words.eat("ONLY");
            let Some(name) = words.name() else { return };
            self.destroys.push(format!("{verb} {}", name.written));
            if !words.eat(",") {
                return;
            }
        }
    }

    fn note_alteration(&mut self, mut words: Words<'_>, dialect: Dialect) {
        const KEEPS_DATA: &str = "CONSTRAINT|DEFAULT|NOT|PRIMARY|FOREIGN|CHECK";
        words.eat("IF EXISTS");
        words.eat("ONLY");
        let Some(table) = words.name() else { return };
        let mut action = Some(words);
        while let Some(mut words) = action {
            let is_mysql = dialect == Dialect::MySql;
            if words.eat("DROP")
                && !words.starts(KEEPS_DATA)
                && !(is_mysql && words.starts("INDEX|KEY|SYSTEM|PERIOD"))
            {
                let kind = if is_mysql && words.eat("PARTITION") { "partition" } else { "column" };
                words.eat("COLUMN");
                words.eat("IF EXISTS");
                if let Some(name) = words.name() {
                    self.destroys.push(format!("drops {kind} {}.{}", table.written, name.written));
                }
            }
            action = words.after(",");
        }
    }
}
