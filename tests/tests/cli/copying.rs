//! `copy-log`.

use dunlin_tests::{Postgres, Redis};

use crate::support::{Project, snapshot};

#[test]
fn a_move_seals_the_source_and_needs_no_folder() {
    let project = Project::sqlite().with_tables(&["1_a", "2_b"]);
    project.run("next").ok();
    project.run("mark 1 --applied --namespace other").ok();
    snapshot!(project.run("copy-log --to new.jsonl --dir nowhere"), @r"
    copied 5 records of default to file://[ROOT]/new.jsonl
    --- stderr
    hint: the source is sealed; from now on set the store to file://[ROOT]/new.jsonl
    warning: sqlite://[ROOT]/app.db has 1 other log, such as other; --all copies every one
    --- exit 0
    ");
    project.run("copy-log --to new.jsonl --all").ok().says("of other");
    project.run("up").exits(4).says("new.jsonl");
    project.run("up --store new.jsonl").ok().says("1 operation applied");
    assert_eq!(
        project.states("--store new.jsonl --namespace other"),
        ["1_a applied", "2_b pending"]
    );
}

#[test]
fn a_backup_leaves_the_source_in_use_and_restores_it() {
    let project =
        Project::sqlite().with_tables(&["1_a", "2_b"]).with_env("DUNLIN_STORE", "h.jsonl");
    for command in
        ["next", "copy-log --to b.jsonl --backup", "up", "copy-log --to b.jsonl --backup"]
    {
        project.run(command).ok();
    }
    project.remove("h.jsonl");
    project.run("up").exits(4);
    project.run("copy-log --store b.jsonl --to h.jsonl --backup").ok();
    project.run("check").ok();
}

#[test]
fn a_destination_with_another_history_is_refused() {
    let project = Project::sqlite().with_tables(&["1_a"]);
    project.run("up").ok();
    project.run("up --target sqlite://other.db").ok();
    project.run("copy-log --to sqlite://other.db").exits(4).says("different history");
    project.run("check").ok();
}

#[test]
#[ignore = "needs Postgres and Redis"]
fn a_move_that_breaks_off_after_the_seal_is_finished_by_the_same_command() {
    let (source, destination) = (Redis::start(), Postgres::database());
    let project =
        Project::sqlite().with_tables(&["1_a", "2_b"]).with_env("DUNLIN_STORE", &source.url());
    project.run("next").ok();
    let elsewhere = format!("--store {} --target sqlite://b.db --namespace b", destination.url());
    project.run(&format!("up {elsewhere}")).ok();
    destination.query("ALTER TABLE dunlin_log ADD CONSTRAINT full_disk CHECK (false) NOT VALID");
    let copy = format!("copy-log --to {}", destination.url());
    project.run(&copy).exits(1).says("full_disk");
    project.run("up").exits(4).says("sealed");
    project.run(&format!("up --store {}", destination.url())).exits(4);

    destination.query("ALTER TABLE dunlin_log DROP CONSTRAINT full_disk");
    project.run(&copy).ok();
    project.run(&format!("up --store {}", destination.url())).ok().says("1 operation applied");
    project.run("up").exits(4).says(destination.name());
}
