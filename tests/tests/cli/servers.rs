//! Real servers, and processes that race.

use dunlin_tests::{MariaDb, Postgres, Proxy, Redis};

use crate::support::Project;

/// Each step adds a row or a line, so one that ran twice would show.
fn race(target: &str, store: &str, count_rows: impl FnOnce(&Project) -> String) {
    let project = Project::new().with_env("DATABASE_URL", target).with_env("DUNLIN_STORE", store);
    project.write("migrations/1_table.sql", "CREATE TABLE runs (n int);");
    for n in 2..=11 {
        project
            .write(&format!("migrations/{n}_row.sql"), format!("INSERT INTO runs VALUES ({n});"));
    }
    project.write("migrations/12_line.sh", "echo ran >> lines");
    let runners: Vec<_> = (0..8).map(|_| project.spawn("up --json")).collect();
    let reports = runners.into_iter().map(|runner| runner.wait().ok().json());
    let steps: usize = reports.map(|report| report["steps"].as_array().unwrap().len()).sum();
    assert_eq!((steps, count_rows(&project).as_str()), (12, "10"));
    assert_eq!(project.read("lines"), "ran\n");
    project.run("check").ok();
}

fn race_on_sqlite(store: &str) {
    let sql = "SELECT CAST(count(*) AS text) FROM runs";
    race("sqlite://app.db", store, |project| project.query("app.db", sql).concat());
}

#[test]
fn eight_runners_share_a_file() {
    race_on_sqlite("history.jsonl");
}

#[test]
fn eight_runners_share_sqlite() {
    race_on_sqlite("sqlite://app.db");
}

#[test]
#[ignore = "needs Postgres"]
fn eight_runners_share_postgres() {
    let database = Postgres::database();
    race(&database.url(), &database.url(), |_| database.query("SELECT count(*) FROM runs"));
}

#[test]
#[ignore = "needs Redis"]
fn eight_runners_share_redis() {
    let server = Redis::start();
    race_on_sqlite(&server.url());
}

#[test]
#[ignore = "needs MariaDB"]
fn eight_runners_share_mysql() {
    let database = MariaDb::database();
    race(&database.url(), &database.url(), |_| database.query("SELECT count(*) FROM runs"));
}

#[cfg(feature = "etcd")]
#[test]
#[ignore = "needs etcd"]
fn eight_runners_share_etcd() {
    let server = dunlin_tests::Etcd::start();
    race_on_sqlite(&server.url());
}

#[test]
#[ignore = "needs Postgres"]
fn a_database_that_is_starting_is_waited_for() {
    let server = Postgres::start();
    let url = server.create_database().url();
    let project = Project::new().with_tables(&["1_a"]).with_env("DATABASE_URL", &url);
    server.stop();
    project.run("up --connect-timeout 200ms").exits(6);
    let running = project.spawn("up --connect-timeout 2m");
    running.wait_for("waiting for postgres://");
    server.start_again();
    running.wait().ok().says("applied 1_a");
}

#[test]
#[ignore = "needs Postgres"]
fn a_read_only_user_can_do_all_that_changes_nothing() {
    let database = Postgres::database();
    database.query("CREATE ROLE onlooker LOGIN; GRANT pg_read_all_data TO onlooker");
    let url = database.url_as("onlooker");
    let project = Project::new().with_tables(&["1_a"]).with_env("DATABASE_URL", &url);
    assert_eq!(project.states(""), ["1_a pending"]);
    project.run("check").exits(3);
    project.run(&format!("up --target {}", database.url())).ok();
    for command in ["status", "check", "check --wait", "log", "show 1", "undo --dry-run", "up"] {
        project.run(command).ok();
    }
    project.run("undo").says("permission denied");
    assert_eq!(project.states(""), ["1_a applied"]);
}

#[test]
#[ignore = "needs Postgres"]
fn a_replica_with_nothing_to_do_connects_once() {
    let database = Postgres::database();
    let proxy = Proxy::start(database.server().port());
    let url = database.url_through(proxy.port());
    let project = Project::new().with_tables(&["1_a"]).with_env("DATABASE_URL", &url);
    project.run("up").ok();
    for command in ["up", "check", "status"] {
        proxy.reset_counts();
        project.run(command).ok();
        assert_eq!(proxy.connections(), 1, "{command}");
    }
}
