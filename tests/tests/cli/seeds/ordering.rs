//! Dependencies, tags, environments, repeating operations and single transactions.

use super::{Site, on};

on!([sqlite, postgres]:
    dependencies_come_first_and_go_last,
    tags_and_environments_leave_operations_out,
    repeating_operations_run_last_and_again,
    an_older_release_keeps_the_newer_definition,
    a_single_transaction_is_all_or_nothing,
);

impl Site {
    /// Adds an operation that notes its id when it runs, and takes the note away when undone.
    fn noting(&self, id: &str, directives: &[&str]) -> &Self {
        let table = "CREATE TABLE notes (n int, id text);";
        let head: String = directives.iter().map(|one| format!("-- dunlin:{one}\n")).collect();
        let up = format!("INSERT INTO notes SELECT coalesce(max(n), 0) + 1, '{id}' FROM notes;");
        let down = format!("-- dunlin:down\nDELETE FROM notes WHERE id = '{id}';");
        self.write("migrations/0_notes.sql", table);
        self.write(&format!("migrations/{id}.sql"), format!("{head}{up}\n{down}\n"));
        self
    }

    fn notes(&self) -> String {
        self.sql("SELECT id FROM notes ORDER BY n").join(" ")
    }
}

#[test]
fn a_cycle_and_an_unknown_id_are_explained() {
    let site = Site::sqlite();
    site.noting("1_a", &["depends 3"]).noting("2_b", &["depends 1"]).noting("3_c", &["depends 2"]);
    site.run("up").exits(2).says("1_a -> 3_c -> 2_b -> 1_a");
    site.noting("1_a", &[]).noting("4_people", &[]).noting("3_c", &["depends 4_peple"]);
    site.run("up").exits(2).says("did you mean 4_people?");
    assert!(!site.path("app.db").exists());
}

fn dependencies_come_first_and_go_last(site: Site) {
    site.noting("1_a", &["depends 0 3"]).noting("2_b", &[]).noting("3_c", &["depends 0"]);
    site.write("migrations/4_release.sql", "-- dunlin:depends 1\n");
    site.noting("5_e", &[]);
    site.run("up --only 4").ok().never_says("is empty");
    assert_eq!(site.notes(), "3_c 1_a");
    site.run("up").ok();
    assert_eq!(site.notes(), "3_c 1_a 2_b 5_e");
    site.run("down --to 3").ok();
    assert_eq!(site.notes(), "3_c");

    // A dependency that is declared after both ran, in the other order.
    site.run("up").ok();
    site.noting("2_b", &["depends 5"]).run("repair").ok();
    site.run("undo").exits(4).says("2_b, which depends on it");
    assert_eq!(site.notes(), "3_c 2_b 1_a 5_e");
}

fn tags_and_environments_leave_operations_out(site: Site) {
    site.noting("1_before", &[]).noting("2_after", &["tags post"]);
    site.noting("3_dev", &["environments dev"]).noting("4_needy", &["depends 2", "tags late"]);
    site.run("up --skip-tag post").exits(2).says("4_needy needs 2_after");
    site.run("up --skip-tag post,late").ok();
    assert_eq!(site.states("")[2..], ["2_after pending", "3_dev pending", "4_needy pending"]);
    site.run("up --tag post").ok();
    assert_eq!(site.notes(), "1_before 2_after");
    site.run("up").ok();
    site.run("check").ok();
    site.run("status").ok().says("only for dev");
    site.run("up --env dev").ok();
    assert_eq!(site.notes(), "1_before 2_after 4_needy 3_dev");
}

fn repeating_operations_run_last_and_again(site: Site) {
    site.noting("1_view", &["repeat on-change"]).noting("grants", &["repeat always"]);
    site.noting("early", &["repeat on-change"]).noting("2_a", &["depends early"]).run("up").ok();
    assert_eq!(site.notes(), "early 2_a 1_view grants");
    site.run("check").ok();
    site.noting("1_view", &["repeat on-change", "tags edited"]).run("check").exits(3);
    assert!(site.states("").contains(&"1_view pending".to_owned()));
    site.run("up").ok();
    site.run("undo").ok();
    assert_eq!(site.notes(), "early 1_view grants 1_view grants");
}

fn an_older_release_keeps_the_newer_definition(site: Site) {
    let view = |number| {
        let sql = format!("DROP VIEW IF EXISTS v; CREATE VIEW v AS SELECT {number} AS n;");
        format!("-- dunlin:repeat on-change\n{sql}\n")
    };
    site.write("old/v.sql", view(1)).run("up --dir old").ok();
    site.write("new/v.sql", view(2)).run("up --dir new").ok();
    site.run("up --dir old").ok().says("looks older");
    site.run("up --dir old").ok().says("looks older");
    assert_eq!(site.rows("v", "n"), ["2"]);
    site.run("up --dir old --only v").ok();
    assert_eq!(site.rows("v", "n"), ["1"]);
}

fn a_single_transaction_is_all_or_nothing(site: Site) {
    site.noting("1_a", &[]).run("next").ok();
    site.write("migrations/2_b.sql", "SELECT * FROM nowhere;");
    site.run("up --single-transaction").exits(1).says("nowhere");
    assert_eq!(site.states("")[1], "1_a pending");
    site.noting("2_b", &["no-transaction"])
        .run("up --single-transaction")
        .exits(2)
        .says("not atomic");
    assert_eq!(site.notes(), "");
    site.noting("2_b", &[]).run("up --single-transaction").ok();
    assert_eq!(site.notes(), "1_a 2_b");
}

#[test]
fn a_single_transaction_has_one_target() {
    let site = Site::sqlite();
    site.write("migrations/1_a.sql", "-- dunlin:target a\nCREATE TABLE t (n int);");
    site.write("migrations/2_b.sql", "-- dunlin:target b\nCREATE TABLE t (n int);");
    let targets = "--target a=sqlite://a.db --target b=sqlite://b.db --store history.jsonl";
    site.run(&format!("up --single-transaction {targets}")).exits(2).says("second target");
    assert!(site.tables("a.db").is_empty());
}
