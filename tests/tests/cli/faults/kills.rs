//! SIGKILL at random moments. `scripts/kill-test` runs these with more kills.
//!
//! `KILLS` is the number of kills in all, and `KILL_SEED` chooses the moments. Only a kill that
//! lands between a run's first record and its last is counted.

use std::sync::Arc;
use std::thread::sleep;
use std::time::Duration;

use dunlin::log::Event;
use dunlin::stores::{Options, open};
use dunlin::{Namespace, Store};
use dunlin_tests::{Postgres, PostgresDatabase, Redis};
use rustix::process::Signal;
use serde_json::Value;
use tokio::runtime::Runtime;

use super::{EFFECTS, LONG, SHORT, write_step};
use crate::support::Project;

/// Five tests, each with two plans.
const TRIALS: u64 = 10;

const IDEMPOTENT: &str = "-- dunlin:idempotent
-- dunlin:no-transaction
INSERT INTO flags VALUES (1) ON CONFLICT DO NOTHING;
INSERT INTO flags VALUES (2) ON CONFLICT DO NOTHING;
-- dunlin:down
-- dunlin:no-transaction
DELETE FROM flags WHERE flag = 1;
DELETE FROM flags WHERE flag = 2;
";

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().expect(name))
}

struct Trial {
    project: Project,
    /// `None` for the project's `app.db`.
    postgres: Option<PostgresDatabase>,
    store: Arc<dyn Store>,
    runtime: Runtime,
}

struct Killer {
    random: fastrand::Rng,
    /// Kills fall evenly in this time. It follows how long runs take.
    window: Duration,
    kills: u64,
    kills_mid_run: u64,
}

impl Trial {
    /// `store` is given the project and the target's URL.
    fn new(
        postgres: Option<PostgresDatabase>,
        store: impl Fn(&Project, &str) -> String,
        steps: usize,
    ) -> Self {
        let project = Project::new();
        let target = postgres.as_ref().map_or_else(|| sqlite(&project, "app.db"), |db| db.url());
        let store = store(&project, &target);
        let project = project.with_env("DUNLIN_TARGET", &target).with_env("DUNLIN_STORE", &store);
        (1..=steps).for_each(|step| write_step(&project, step, ""));
        project.write("migrations/3.5_idempotent.sql", IDEMPOTENT);
        let trial = Self {
            project,
            postgres,
            store: open(&store.into(), &Options::default()).unwrap(),
            runtime: tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap(),
        };
        trial.query(&format!("{EFFECTS}; CREATE TABLE flags (flag int PRIMARY KEY)"));
        trial
    }

    fn query(&self, sql: &str) -> String {
        match &self.postgres {
            Some(database) => database.query(sql),
            None => self.project.query("app.db", sql).join("\n"),
        }
    }

    /// The last record's number, and whether it leaves a run unfinished.
    fn end_of_log(&self) -> (u64, bool) {
        let last = self.runtime.block_on(self.store.last(&Namespace::default()));
        let Some(last) = last.unwrap() else { return (0, false) };
        let record: Value = serde_json::from_str(last.json()).unwrap();
        let event = serde_json::from_value(record["event"].clone()).unwrap();
        (last.head().seq(), !matches!(event, Event::RunEnded { .. }))
    }

    /// Repeats a command, and kills it, until one gets through.
    fn insist(&self, command: &str, killer: &mut Killer) {
        loop {
            let (before, _) = self.end_of_log();
            let mut running = self.project.spawn(&format!("{command} --lease 100ms"));
            // Or most kills would find a process that is still reading, or waiting for the lock.
            let awaits_the_run = killer.random.u8(..5) > 0;
            while awaits_the_run && self.end_of_log().0 == before && !running.has_ended() {
                sleep(Duration::from_millis(3));
            }
            sleep(killer.window.mul_f64(killer.random.f64()));
            if !running.has_ended() {
                running.signal(Signal::KILL);
            }
            let outcome = running.wait();
            if outcome.code.is_some() {
                outcome.ok();
                killer.window = killer.window.mul_f64(0.6);
                return;
            }
            let (after, is_unfinished) = self.end_of_log();
            killer.window = killer.window.mul_f64(1.1);
            killer.kills += 1;
            killer.kills_mid_run += u64::from(is_unfinished && after != before);
        }
    }

    fn assert_effects(&self, steps: usize, ups: u64, downs: u64) {
        let tally = "SELECT count(*) || ' steps, ' || ups || ' up, ' || downs || ' down' FROM ( \
            SELECT count(*) FILTER (WHERE delta = 1) AS ups, \
            count(*) FILTER (WHERE delta = -1) AS downs FROM effects GROUP BY step) AS each_step \
            GROUP BY ups, downs";
        assert_eq!(self.query(tally), format!("{steps} steps, {ups} up, {downs} down"));
        let flags = self.query("SELECT CAST(count(*) AS text) FROM flags");
        assert_eq!(flags, if ups > downs { "2" } else { "0" });
    }
}

fn sqlite(project: &Project, file: &str) -> String {
    format!("sqlite://{}", project.path(file).display())
}

#[allow(clippy::print_stdout, reason = "the script shows the tally")]
fn survives(target: fn() -> Option<PostgresDatabase>, store: impl Fn(&Project, &str) -> String) {
    let wanted = setting("KILLS", 50).div_ceil(TRIALS);
    for steps in [SHORT, LONG] {
        let mut killer = Killer {
            random: fastrand::Rng::with_seed(setting("KILL_SEED", 1) ^ steps as u64),
            window: Duration::from_millis(steps as u64 + 20),
            kills: 0,
            kills_mid_run: 0,
        };
        while killer.kills_mid_run < wanted {
            let trial = Trial::new(target(), &store, steps);
            for round in 1..=2 {
                trial.insist("up", &mut killer);
                trial.assert_effects(steps, round, round - 1);
                trial.insist("down --all --yes", &mut killer);
                trial.assert_effects(steps, round, round);
                if killer.kills_mid_run >= wanted {
                    break;
                }
            }
            trial.project.run("check").exits(3);
        }
        println!("{steps} steps: {} kills, {} in mid-run", killer.kills, killer.kills_mid_run);
    }
}

fn postgres() -> Option<PostgresDatabase> {
    Some(Postgres::database())
}

#[test]
#[ignore = "needs Postgres"]
fn postgres_with_its_own_history() {
    survives(postgres, |_, target| target.to_owned());
}

#[test]
#[ignore = "needs Postgres and Redis"]
fn postgres_with_history_in_redis() {
    let redis = Redis::start();
    survives(postgres, |_, _| {
        redis.query::<()>(&["FLUSHALL"]);
        redis.url()
    });
}

#[test]
#[ignore = "needs Postgres"]
fn postgres_with_history_in_sqlite() {
    survives(postgres, |project, _| sqlite(project, "history.db"));
}

#[test]
#[ignore = "needs Postgres"]
fn postgres_with_history_in_a_file() {
    survives(postgres, |project, _| project.path("history.jsonl").display().to_string());
}

#[test]
fn sqlite_with_its_own_history() {
    survives(|| None, |_, target| target.to_owned());
}
