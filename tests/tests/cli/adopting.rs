//! `adopt`.

use crate::support::{Project, snapshot};

const PEOPLE: &str = include_str!("../../fixtures/peers/sqlx/migrations/2_people.sql");

fn migrated_by_sqlx() -> Project {
    let project = Project::sqlite().with_tables(&["11_pets"]);
    project.query("app.db", include_str!("../../fixtures/peers/sqlx/sqlite.sql"));
    project.write("migrations/2_people.sql", PEOPLE);
    project
}

#[test]
fn up_points_to_adopt_which_can_run_twice() {
    let project = migrated_by_sqlx();
    project.run("up").exits(4).says("_sqlx_migrations").says("dunlin adopt");
    let preview = project.run("adopt --dry-run --json").ok().json();
    assert_eq!((&preview["tool"], &preview["dry_run"]), (&"sqlx".into(), &true.into()));
    assert_eq!(preview["operations"][1]["missing"], true);
    project.run("up").exits(4);

    snapshot!(project.run("adopt"), @r"
    adopted 2_people (ran [TIME])
    adopted 10_first_person (missing)
    adopted 2 operations from sqlx's _sqlx_migrations
    --- stderr
    warning: no file matches 1 row of _sqlx_migrations; if one was renamed, `up` could run it again under its new name
    --- exit 0
    ");
    project.run("adopt --from sqlx").ok().says("no operation to adopt");
    project.run("up").ok().says("applied 11_pets").says("1 operation applied");
    assert_eq!(
        project.states(""),
        ["2_people applied", "10_first_person missing", "11_pets applied"]
    );
}

#[test]
fn history_can_be_adopted_into_another_store() {
    let project = migrated_by_sqlx();
    project.run("adopt --store history.jsonl").ok();
    project.run("up --store history.jsonl").ok().says("1 operation applied");
    project.run("up").exits(4);
}

#[test]
fn an_edited_file_is_named_and_can_be_accepted() {
    let project = migrated_by_sqlx();
    project.write("migrations/2_people.sql", format!("-- People.\n{PEOPLE}"));
    project.run("adopt").exits(4).says("migrations/2_people.sql").says("--accept-changed");
    assert_eq!(project.run("log --json").ok().json()["records"], serde_json::json!([]));
    project.run("adopt --accept-changed").ok().says("2_people (edited since it ran)");
    project.run("up").ok();
}

#[test]
fn a_dirty_version_says_how_to_go_on() {
    let project = Project::sqlite();
    project.write("migrations/1_a.up.sql", "CREATE TABLE a (n int);");
    project.query(
        "app.db",
        "CREATE TABLE schema_migrations (version int, dirty bool);
         INSERT INTO schema_migrations VALUES (1, 1)",
    );
    project.run("adopt --from dbmate").exits(2).says("no history table of dbmate");
    project.run("adopt").ok().says("as in doubt").says("dunlin resolve 1_a");
    project.run("up").exits(4).says("golang-migrate left this version dirty");
    project.run("resolve 1 --retry").ok();
    project.run("up").ok().says("applied 1_a");
}

#[test]
fn a_wrong_request_changes_nothing() {
    let project = Project::sqlite().with_tables(&["1_people"]);
    project.run("adopt").exits(2).says("found no history table");
    project.run("adopt --from liquibase").exits(2).says("golang-migrate, dbmate");
    assert!(!project.path("app.db").exists());
}
