//! Steps that may or may not have taken effect.

use dunlin_tests::{MariaDb, Postgres};

use super::{EFFECTS, Scene};
use crate::support::Project;

const FILE: &str = "migrations/1_parts.sql";

fn parts(statements: [&str; 3]) -> String {
    format!("-- dunlin:no-transaction\n{};\n", statements.join(";\n"))
}

fn insert(step: usize) -> String {
    format!("INSERT INTO effects VALUES ({step}, 1)")
}

#[test]
#[ignore = "needs Postgres"]
fn a_killed_step_stops_every_run_until_it_is_resolved() {
    for (resolution, effects) in [("applied", "1"), ("reverted", "1 1 3"), ("retry", "1 3")] {
        let scene = Scene::new(0);
        scene.project.write(FILE, parts([&insert(1), "SELECT wait_at_gate()", &insert(3)]));
        let running = scene.project.spawn("up --lease 300ms");
        scene.wait_until_gate_holds(1);
        drop(running);
        scene.open_gate();
        for command in ["up", "check", "undo"] {
            let refusal = scene.run(command).exits(4).says("1_parts is in doubt: tester@");
            refusal.says("1 of 3 statements").says(&format!("resolve 1_parts --{resolution}"));
        }
        assert_eq!(scene.project.states(""), ["1_parts in-doubt"]);
        scene.run(&format!("resolve 1 --{resolution}")).ok();
        assert_eq!(scene.effects(), "1", "resolving runs nothing");
        scene.run("up").ok();
        assert_eq!(scene.effects(), effects);
        scene.run("check").ok();
    }
}

fn retry_continues_at_the_failed_statement(url: &str, query: impl Fn(&str) -> String) {
    query(EFFECTS);
    let project = Project::new().with_env("DUNLIN_TARGET", url);
    let effects = || query("SELECT step FROM effects ORDER BY step").replace('\n', " ");
    project.write(FILE, parts([&insert(1), "INSERT INTO nowhere VALUES (2)", &insert(3)]));
    project.run("up").exits(1).says("1_parts.sql:3").says("in doubt");
    project.run("up").exits(4).says("1 of 3 statements");

    project.write(FILE, parts([&insert(9), &insert(2), &insert(3)]));
    project.run("resolve 1 --retry").ok();
    project.run("up").exits(4).says("changed");
    assert_eq!(effects(), "1");

    project.write(FILE, parts([&insert(1), &insert(2), &insert(3)]));
    project.run("up").ok();
    assert_eq!(effects(), "1 2 3");
}

#[test]
#[ignore = "needs Postgres"]
fn retry_continues_on_postgres() {
    let database = Postgres::database();
    retry_continues_at_the_failed_statement(&database.url(), |sql| database.query(sql));
}

#[test]
#[ignore = "needs MariaDB"]
fn retry_continues_on_mariadb() {
    let database = MariaDb::database();
    retry_continues_at_the_failed_statement(&database.url(), |sql| database.query(sql));
}

#[test]
#[ignore = "needs Postgres"]
fn an_invalid_index_is_never_a_success() {
    let scene = Scene::new(0);
    let build = "-- dunlin:no-transaction\n\
                 CREATE UNIQUE INDEX CONCURRENTLY IF NOT EXISTS by_step ON effects (step);\n";
    scene.project.write("migrations/1_index.sql", build);
    scene.database.query("INSERT INTO effects VALUES (1, 1), (1, 2)");
    scene.run("up").exits(1).says("invalid index by_step");
    scene.database.query("DELETE FROM effects WHERE delta = 2");
    scene.run("up").exits(4);
    scene.run("resolve 1 --retry").ok();
    scene.run("up").exits(1).says("by_step exists but is invalid").says("DROP INDEX");
    scene.database.query("DROP INDEX by_step");
    scene.run("resolve 1 --retry").ok();
    scene.run("up").ok();
    let valid = "SELECT indisvalid FROM pg_index WHERE indexrelid = 'by_step'::regclass";
    assert_eq!(scene.database.query(valid), "t");
}

#[test]
#[ignore = "needs Postgres"]
fn a_runner_that_loses_its_connection_in_mid_step_neither_repeats_nor_undoes_it() {
    let scene = Scene::new(0);
    let up = parts([&insert(1), "SELECT wait_at_gate()", &insert(3)]);
    scene.project.write(FILE, format!("{up}-- dunlin:down\nDELETE FROM effects;"));
    let running = scene.project.spawn("up");
    scene.wait_until_gate_holds(1);
    scene.database.query(
        "SELECT pg_terminate_backend(pid) FROM pg_stat_activity \
         WHERE datname = current_database() AND wait_event = 'PgSleep'",
    );
    running.wait().exits(1).says("in doubt");
    scene.open_gate();
    scene.run("up").exits(4).says("1 of 3 statements");
    assert_eq!(scene.effects(), "1");
}
