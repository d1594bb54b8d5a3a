//! Real processes and real servers that die, freeze, race and disagree.

mod doubts;
mod freezes;
mod kills;
mod mismatches;
mod outages;
mod races;
mod signals;

use dunlin_tests::{Postgres, PostgresDatabase, wait_until};

use crate::support::{Outcome, Project, Running};

/// Few enough steps that each commits and is logged by itself.
const SHORT: usize = 5;
/// Enough steps that they commit without waiting for the disk.
const LONG: usize = 300;

const EFFECTS: &str = "CREATE TABLE effects (step int, delta int)";
const GATE: &str = "CREATE TABLE gate (); \
    CREATE FUNCTION wait_at_gate() RETURNS void LANGUAGE plpgsql AS $$ BEGIN \
    WHILE NOT EXISTS (SELECT FROM gate) LOOP PERFORM pg_sleep(0.02); END LOOP; END $$";

/// Writes a step that adds a row in each direction, so that doing anything twice shows.
fn write_step(project: &Project, step: usize, then: &str) {
    let add = |delta| format!("INSERT INTO effects VALUES ({step}, {delta});");
    let text = format!("{}\n{then}\n-- dunlin:down\n{}\n", add(1), add(-1));
    project.write(&format!("migrations/{step}_step.sql"), text);
}

/// A project of such steps on Postgres. One of them can be made to wait at a gate, which holds a
/// run still for as long as a test needs.
struct Scene {
    project: Project,
    database: PostgresDatabase,
    steps: usize,
}

impl Scene {
    fn new(steps: usize) -> Self {
        Self::on(Postgres::database(), steps)
    }

    fn on(database: PostgresDatabase, steps: usize) -> Self {
        database.query(&format!("{EFFECTS}; {GATE}"));
        let project = Project::new().with_env("DUNLIN_TARGET", &database.url());
        (1..=steps).for_each(|step| write_step(&project, step, ""));
        Self { project, database, steps }
    }

    fn with_store(self, url: &str) -> Self {
        Self { project: self.project.with_env("DUNLIN_STORE", url), ..self }
    }

    fn with_target(self, url: &str) -> Self {
        Self { project: self.project.with_env("DUNLIN_TARGET", url), ..self }
    }

    fn run(&self, line: &str) -> Outcome {
        self.project.run(line)
    }

    /// Starts a command, and waits until it is in the last step but one, after that step's insert.
    fn start_until_gate(&self, line: &str) -> Running {
        write_step(&self.project, self.steps - 1, "SELECT wait_at_gate();");
        let running = self.project.spawn(line);
        self.wait_until_gate_holds(1);
        running
    }

    #[track_caller]
    fn wait_until_gate_holds(&self, sessions: usize) {
        let waiting = "SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() \
                       AND pid <> pg_backend_pid() AND state = 'active' \
                       AND wait_event = 'PgSleep'";
        let what = format!("{sessions} sessions are at the gate");
        wait_until(&what, || self.database.query(waiting) == sessions.to_string());
    }

    fn open_gate(&self) {
        self.database.query("INSERT INTO gate DEFAULT VALUES");
    }

    fn effects(&self) -> String {
        self.database.query("SELECT string_agg(step::text, ' ' ORDER BY step) FROM effects")
    }

    /// Every step took effect exactly once, and the log agrees.
    #[track_caller]
    fn assert_done_once(&self) {
        let expected: Vec<_> = (1..=self.steps).map(|step| step.to_string()).collect();
        assert_eq!(self.effects(), expected.join(" "));
        self.run("check").ok();
    }
}
