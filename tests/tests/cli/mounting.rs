//! An application's own binary.

use rustix::process::Signal;

use crate::support::{Project, Running};

fn shop(project: &Project, line: &str) -> Running {
    let arguments: Vec<_> = ["migrate"].into_iter().chain(line.split(' ')).collect();
    project.start(project.program(env!("CARGO_BIN_EXE_shop"), &arguments))
}

#[test]
fn the_context_is_built_only_to_run_and_sees_the_target() {
    let project = Project::new().with_env("DATABASE_URL", "sqlite://app.db");
    shop(&project, "check").wait().exits(3).says("shop migrate up");
    shop(&project, "up --dry-run").wait().ok().says("2_record");
    assert!(project.list("").is_empty());

    shop(&project, "up --skip-tag slow").wait().ok();
    assert_eq!(project.read("recorded"), "sqlite://app.db");
    shop(&project, "log").wait().ok().says("version 1.2.3");
}

#[test]
fn a_context_that_fails_stops_the_run() {
    let project = Project::new();
    shop(&project, "up").wait().exits(1).says("could not start: no SQLite target");
    assert!(project.list("").is_empty());
}

#[test]
fn a_second_signal_ends_an_operation_that_blocks_its_thread() {
    let project = Project::new().with_env("DATABASE_URL", "sqlite://app.db");
    let running = shop(&project, "up");
    running.wait_for("blocking");
    running.signal(Signal::INT);
    running.signal(Signal::TERM);
    assert!(matches!(running.wait().code, Some(130 | 143)));
    shop(&project, "up").wait().exits(4).says("shop migrate resolve 3_block --retry");
}

#[test]
fn seeds_in_code_need_no_folder_and_run_once() {
    let project = Project::new().with_env("DATABASE_URL", "sqlite://app.db");
    shop(&project, "mark --through 3_block --applied").wait().ok();
    shop(&project, "seed").wait().ok();
    project.remove("1_embedded");
    project.remove("2_added");
    shop(&project, "seed").wait().ok().says("nothing to seed");
}
