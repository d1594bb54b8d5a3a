//! What `rebind` concludes must neither repeat a step nor skip one.

use crate::never_twice::{insert, rows};
use crate::support::Project;

const RENAMED: &str = "--target main=sqlite://app.db";

fn project(files: &[(&str, &str)]) -> Project {
    crate::never_twice::project(files).with_env("DUNLIN_STORE", "h.jsonl")
}

fn copy(project: &Project, from: &str, to: &str) {
    std::fs::copy(project.path(from), project.path(to)).unwrap();
}

#[test]
fn a_half_done_file_keeps_its_place_when_the_log_stands() {
    for (belief, flags) in [("--trust-log", ""), ("", RENAMED)] {
        let text = format!("-- dunlin:no-transaction\n{}DELETE FROM later;", insert("a"));
        let project = project(&[("2_a.sql", &text)]);
        project.run("up").exits(1);
        project.run("resolve 2 --retry").ok();
        project.query("app.db", "CREATE TABLE later (n int)");
        if flags.is_empty() {
            project.query("app.db", "DROP TABLE dunlin_receipt");
        }
        project.run(&format!("rebind --yes {belief} {flags}")).ok().says("stays as it is");
        project.run(&format!("up {flags}")).ok().says("applied 2_a");
        assert_eq!(rows(&project), "a");
    }
}

#[test]
fn a_step_in_doubt_keeps_its_place_through_a_rename() {
    let text = format!("-- dunlin:no-transaction\n{}DELETE FROM later;", insert("a"));
    let project = project(&[("2_a.sql", &text)]);
    project.run("up").exits(1);
    project.query("app.db", "CREATE TABLE later (n int)");
    for command in ["rebind --yes", "resolve 2 --retry", "up"] {
        project.run(&format!("{command} {RENAMED}")).ok();
    }
    assert_eq!(rows(&project), "a");
}

#[test]
fn a_half_done_rollback_is_still_finished_after_a_rename() {
    let text = "CREATE TABLE u (n int);\n-- dunlin:down\n-- dunlin:no-transaction\n\
                DROP TABLE u;\nDROP TABLE absent;";
    let project = project(&[("2_u.sql", text)]);
    project.run("up").ok();
    project.run("undo").exits(1);
    project.run("resolve 2 --retry").ok();
    project.query("app.db", "CREATE TABLE absent (n int)");
    project.run(&format!("rebind --yes {RENAMED}")).ok();
    project.run(&format!("check {RENAMED}")).exits(3);
    project.run(&format!("up {RENAMED}")).ok();
    assert_eq!(project.tables("app.db"), ["t", "u"]);
}

#[test]
fn lost_history_may_have_run_a_script_out_of_order() {
    let project = project(&[
        ("2_late.sql", "-- dunlin:tags late\nCREATE TABLE u (n int);"),
        ("3_mail.sh", "true"),
        ("4_after.sh", "# dunlin:tags late\n# dunlin:depends 2\ntrue"),
    ]);
    project.run("up --skip-tag late").ok();
    project.remove("h.jsonl");
    project.run("rebind --yes").ok().says("3_mail will be in doubt").never_says("4_after");
}

#[test]
fn a_restore_names_every_script_since_the_backup() {
    let project = project(&[("2_before.sh", "true"), ("3_a.sql", &insert("a"))]);
    project.run("up").ok();
    copy(&project, "app.db", "backup.db");
    project.write("migrations/4_fill.sh", "true").write("migrations/5_b.sql", insert("b"));
    project.run("up").ok();
    copy(&project, "backup.db", "app.db");
    project.run("rebind --yes").ok().says("4_fill has no receipt").never_says("2_before");
}

#[test]
fn a_change_of_environment_names_the_scripts_that_stay_applied() {
    let project = Project::new();
    project.write("dunlin.toml", "[env.staging]\n[env.prod]").write("migrations/1_mail.sh", "true");
    project.run("up --env staging").ok();
    project.run("rebind --dry-run --env prod").ok().says("1_mail has no receipt");
}

#[test]
fn a_backup_from_before_the_baseline_is_not_taken_for_empty() {
    let project = project(&[("2_a.sql", &insert("a")), ("3_b.sql", &insert("b"))]);
    project.query("app.db", &format!("CREATE TABLE t (n text); {}", insert("a")));
    copy(&project, "app.db", "backup.db");
    project.run("mark --through 2 --applied").ok();
    project.run("up").ok();
    project.run("rebind --dry-run --target sqlite://empty.db").ok().never_says("in doubt");

    copy(&project, "backup.db", "app.db");
    let rebound = project.run("rebind --yes").ok().says("3_b is not in the target");
    rebound.says("2_a will be in doubt").never_says("2_a is not in the target");
    // As if that had broken off before it wrote the receipt.
    copy(&project, "backup.db", "app.db");
    project.run("rebind --yes").ok().says("2_a will be in doubt");
    project.run("up").exits(4).says("mark --through ID --applied");
    project.run("mark --through 2 --applied").ok();
    project.run("up").ok();
    assert_eq!(rows(&project), "ab");

    // The receipt has kept up with all of that.
    project.remove("h.jsonl");
    project.run("rebind --yes").ok().never_says("in doubt");
    project.run("check").ok();
}

#[test]
fn a_baseline_records_marks_and_doubts_in_their_order() {
    let project =
        Project::sqlite().with_tables(&["1_a", "2_b", "3_c"]).with_env("DUNLIN_STORE", "h.jsonl");
    project.query("app.db", "CREATE TABLE b (n int)");
    project.run("mark 2 --applied").ok();
    project.query("app.db", "DROP TABLE dunlin_receipt");
    project.run("rebind --yes").ok().says("2_b will be in doubt");
    project.run("mark --through 3 --applied").ok();
    let plan = project.run("down --all --dry-run --json").ok().json();
    assert_eq!([0, 1, 2].map(|step| plan["steps"][step]["id"].clone()), ["3_c", "2_b", "1_a"]);
    project.remove("h.jsonl");
    project.run("rebind --yes").ok().never_says("in doubt");
}

#[test]
fn a_baseline_does_not_settle_a_step_that_was_interrupted_here() {
    let project = project(&[("2_mail.sh", "exit 1")]);
    project.run("up").exits(1);
    project.run("mark --through 2 --applied").exits(4).says("2_mail is in doubt");
}

#[test]
fn originals_are_found_when_their_replacement_is_lost() {
    let project = project(&[("2_a.sql", &insert("a"))]);
    project.run("up --target sqlite://prod.db --store prod.jsonl").ok();
    let base = "-- dunlin:replaces 1_t 2_a\nCREATE TABLE IF NOT EXISTS t (n text);\n";
    project.write("migrations/3_base.sql", format!("{base}{}", insert("a"))).run("up").ok();
    copy(&project, "prod.db", "app.db");
    project.run("rebind --yes").ok().says("2_a is in the target");
    project.run("up").ok().says("recorded 3_base");
    assert_eq!(rows(&project), "a");
}

#[test]
fn a_repeating_operation_runs_again_when_nothing_tells_what_is_there() {
    let view = |text| {
        format!(
            "-- dunlin:repeat on-change\nDROP VIEW IF EXISTS v; CREATE VIEW v AS SELECT '{text}';"
        )
    };
    let project = project(&[("2_fix.sql", "DELETE FROM t;"), ("view.sql", &view("old"))]);
    for command in ["up", "retire 2"] {
        project.run(&format!("{command} --target sqlite://prod.db --store prod.jsonl")).ok();
    }
    project.write("migrations/view.sql", view("new")).run("up").ok();
    copy(&project, "prod.db", "app.db");
    for command in ["rebind --yes", "resolve 1 --applied", "up"] {
        project.run(command).ok();
    }
    assert_eq!(project.query("app.db", "SELECT * FROM v"), ["new"]);
}
