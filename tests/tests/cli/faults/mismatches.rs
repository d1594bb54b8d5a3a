//! Logs and targets that do not belong together, and `rebind`.

use std::process::Command;

use dunlin_tests::{Postgres, PostgresDatabase};

use super::{EFFECTS, LONG, SHORT, Scene};

const HISTORY: &str = "history.jsonl";

fn apart() -> Scene {
    Scene::new(SHORT).with_store(HISTORY)
}

impl Scene {
    /// Both a run and a check stop with this explanation, and change nothing.
    #[track_caller]
    fn assert_refused(&self, flags: &str, explanation: &str) {
        let before = self.effects();
        for command in ["up", "check", "undo"] {
            self.run(&format!("{command} {flags}")).exits(4).says(explanation).says("rebind");
        }
        self.run(&format!("status {flags}")).ok().says(explanation);
        self.run(&format!("rebind {flags}")).exits(2);
        assert_eq!(self.effects(), before);
    }

    fn back_up(&self) {
        let mut dump = self.database.server().client("pg_dump");
        succeed(
            dump.arg("--format=custom").arg("--file").arg(self.project.path("backup")),
            &self.database,
        );
    }

    /// Restores the backup into a new database, which becomes the target.
    fn restore(self) -> Self {
        let database = Postgres::database();
        succeed(database.server().client("pg_restore").arg(self.project.path("backup")), &database);
        self.moved_to(database)
    }

    fn moved_to(self, database: PostgresDatabase) -> Self {
        Self { database: database.clone(), ..self }.with_target(&database.url())
    }
}

fn succeed(command: &mut Command, database: &PostgresDatabase) {
    assert!(command.args(["--dbname", database.name()]).status().unwrap().success());
}

#[test]
#[ignore = "needs Postgres"]
fn an_empty_database() {
    let (scene, empty) = (apart(), Postgres::database());
    scene.run("up").ok();
    empty.query(EFFECTS);
    let scene = scene.moved_to(empty);
    scene.assert_refused("", "an empty or a different database");
    scene.run("rebind --yes").ok().says("1_step is not in the target");
    scene.run("up").ok();
    scene.assert_done_once();
}

#[test]
#[ignore = "needs Postgres"]
fn a_target_restored_from_a_backup() {
    let scene = apart();
    scene.run("up --to 2").ok();
    scene.back_up();
    scene.run("up").ok();
    let scene = scene.restore();
    scene.assert_refused("", "restored from a backup");
    scene.run("rebind --yes").ok().says("3_step is not in the target").never_says("2_step");
    scene.run("up").ok();
    scene.assert_done_once();
}

#[test]
#[ignore = "needs Postgres"]
fn a_backup_taken_in_the_middle_of_a_stretch() {
    let scene = Scene::new(LONG).with_store(HISTORY);
    let running = scene.start_until_gate("up");
    scene.back_up();
    scene.open_gate();
    running.wait().ok();
    let scene = scene.restore();
    scene.assert_refused("", "restored from a backup");
    scene.run("rebind --yes").ok().says("299_step is not in the target").never_says("298_step");
    scene.open_gate();
    scene.run("up").ok();
    scene.assert_done_once();
}

#[test]
#[ignore = "needs Postgres"]
fn a_deleted_log() {
    let scene = apart();
    scene.run("up --to 3").ok();
    scene.project.remove(HISTORY);
    scene.assert_refused("", "the log was deleted");
    scene.run("rebind --yes").ok().says("3_step is in the target").never_says("4_step");
    scene.run("up").ok();
    scene.assert_done_once();
}

#[test]
#[ignore = "needs Postgres"]
fn a_log_truncated_anywhere() {
    let scene = apart();
    scene.run("next").ok();
    scene.run("up --to 4").ok();
    scene.back_up();
    let whole = scene.project.read(HISTORY);
    let lines: Vec<_> = whole.split_inclusive('\n').collect();
    let mut scene = scene;
    for kept in 0..lines.len() {
        scene = scene.restore();
        scene.project.write(HISTORY, lines[..kept].concat());
        // The receipt makes up for lost outcomes, as long as their announcement is left.
        let outcome = scene.run("up");
        if outcome.code != Some(0) {
            outcome.exits(4).says(if kept == 0 { "the log is empty" } else { "history was lost" });
            scene.run("rebind --yes").ok().says("4_step is in the target");
            scene.run("up").ok();
        }
        scene.assert_done_once();
    }
}

#[test]
#[ignore = "needs Postgres"]
fn the_wrong_store() {
    let (scene, other) = (apart(), apart());
    scene.run("up --to 2").ok();
    other.run("up").ok();
    let wrong = format!("--store {}", other.project.path(HISTORY).display());
    scene.assert_refused(&wrong, "the wrong store");
    scene.run(&format!("rebind --dry-run {wrong}")).ok().says("3_step is not in the target");
    other.run("check").ok();

    scene.run(&format!("rebind --yes {wrong}")).ok();
    let scene = scene.with_store(other.project.path(HISTORY).to_str().unwrap());
    scene.run("up").ok();
    scene.assert_done_once();
}

const ENVIRONMENTS: &str = "[env.prod]\n[env.staging]\n";

#[test]
#[ignore = "needs Postgres"]
fn the_wrong_environment() {
    let scene = apart();
    scene.project.write("dunlin.toml", ENVIRONMENTS);
    scene.run("up --to 2 --env prod").ok();
    scene.assert_refused("--env staging", "environment prod, not staging");
    scene.run("rebind --yes --env staging").ok();
    scene.run("up --env prod").exits(4);
    scene.run("up --env staging").ok();
    scene.assert_done_once();
}

#[test]
#[ignore = "needs Postgres"]
fn a_renamed_target() {
    let scene = apart();
    scene.run("up --to 2").ok();
    let renamed = format!("main={}", scene.database.url());
    let scene = scene.with_target(&renamed);
    scene.assert_refused("", "now belong to one called main");
    scene.run("rebind --yes").ok().says("stays as it is");
    scene.run("up").ok();
    scene.assert_done_once();
    scene.run("down --all --yes").ok();
    assert_eq!(scene.database.query("SELECT sum(delta) FROM effects"), "0");
}

#[test]
#[ignore = "needs Postgres"]
fn a_database_cloned_with_its_history_just_works() {
    let scene = Scene::new(SHORT);
    scene.project.write("dunlin.toml", ENVIRONMENTS);
    scene.run("up --to 2 --env prod").ok();
    scene.back_up();
    scene.run("up --env prod").ok();
    let clone = scene.restore();
    clone.run("up --env staging").ok();
    clone.assert_done_once();
}
