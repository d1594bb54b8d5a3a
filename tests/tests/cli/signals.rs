//! SIGINT and SIGTERM.

use dunlin_tests::Postgres;
use rustix::process::Signal;

use crate::support::Project;

#[test]
fn a_signal_stops_the_step_records_it_and_frees_the_lock() {
    for (signal, code) in [(Signal::INT, 130), (Signal::TERM, 143)] {
        let project = Project::new();
        project.write("migrations/1_wait.sh", "# dunlin:idempotent\necho begun; exec sleep 600");
        let running = project.spawn("up --json --grace 200ms");
        running.wait_for("begun");
        running.signal(signal);
        assert_eq!(running.wait().exits(code).json()["error"]["exit_code"], code);
        assert_eq!(project.states(""), ["1_wait failed"]);
        project.run("log").ok().says("run was stopped");
    }
}

#[test]
fn a_second_signal_exits_at_once_and_kills_the_script() {
    let project = Project::new();
    let script = "trap '' TERM\nexec 3> alive\nsleep 600 &\necho begun\nwait";
    project.write("migrations/1_stubborn.sh", script);
    project.start(project.program("mkfifo", &["alive"])).wait().ok();
    // It ends once every process of the script has closed the pipe.
    let reader = project.start(project.program("cat", &["alive"]));
    let running = project.spawn("up --grace 1h");
    running.wait_for("begun");
    running.signal(Signal::TERM);
    running.wait_for("stopping");
    running.signal(Signal::TERM);
    running.wait().exits(143);
    reader.wait().ok();
    assert_eq!(project.states(""), ["1_stubborn in-doubt"]);
}

#[test]
#[ignore = "needs Postgres"]
fn a_signal_cancels_a_statement() {
    let database = Postgres::database();
    let project = Project::new().with_tables(&["1_a"]).with_env("DATABASE_URL", &database.url());
    let sql = "CREATE TABLE b (); DO $$ BEGIN RAISE NOTICE 'begun'; END $$; SELECT pg_sleep(600);";
    let running = project.write("migrations/2_slow.sql", sql).spawn("up --grace 1h");
    running.wait_for("begun");
    running.signal(Signal::INT);
    running.wait().exits(130).says("applied 1_a");
    assert_eq!(database.query("SELECT to_regclass('b') IS NULL"), "t");
    project.with_tables(&["2_slow"]).run("up --lock-timeout 1s").ok();
}
