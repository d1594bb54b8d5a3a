//! Runners that start together.

use dunlin_tests::PgBouncer;

use super::{EFFECTS, LONG, SHORT, Scene, write_step};
use crate::support::{Project, Running};

fn start(project: &Project, runners: usize) -> Vec<Running> {
    (0..runners).map(|_| project.spawn("up")).collect()
}

fn finish(runners: Vec<Running>) {
    for runner in runners {
        runner.wait().ok();
    }
}

#[test]
#[ignore = "needs Postgres and PgBouncer"]
fn eight_runners_behind_pgbouncer() {
    for steps in [SHORT, LONG] {
        let scene = Scene::new(steps);
        let pooler = PgBouncer::start(scene.database.server());
        let url = pooler.url(&scene.database);
        let scene = scene.with_target(&url);
        finish(start(&scene.project, 8));
        scene.assert_done_once();
    }
}

#[test]
fn eight_runners_on_sqlite() {
    for store in ["sqlite://app.db", "history.jsonl"] {
        let project = Project::sqlite().with_env("DUNLIN_STORE", store);
        project.query("app.db", EFFECTS);
        (1..=SHORT).for_each(|step| write_step(&project, step, ""));
        finish(start(&project, 8));
        assert_eq!(
            project.query("app.db", "SELECT group_concat(step) FROM effects"),
            ["1,2,3,4,5"]
        );
    }
}

#[test]
#[ignore = "needs Postgres and PgBouncer"]
fn four_runners_over_a_concurrent_index_build() {
    let index = "-- dunlin:no-transaction\n\
                 CREATE UNIQUE INDEX CONCURRENTLY by_step ON effects (step);\n\
                 CREATE INDEX CONCURRENTLY by_delta ON effects (delta);\n";
    for is_pooled in [false, true] {
        let scene = Scene::new(SHORT);
        let pooler = is_pooled.then(|| PgBouncer::start(scene.database.server()));
        let url =
            pooler.as_ref().map_or(scene.database.url(), |pooler| pooler.url(&scene.database));
        let scene = scene.with_target(&url);
        scene.project.write("migrations/4.5_index.sql", index);
        let first = scene.start_until_gate("up");
        let mut runners = start(&scene.project, 3);
        runners.iter().for_each(|runner| runner.wait_for("waiting for the lock"));
        scene.open_gate();
        runners.push(first);
        finish(runners);
        scene.assert_done_once();
        let valid =
            "SELECT count(*) FROM pg_index WHERE indrelid = 'effects'::regclass AND indisvalid";
        assert_eq!(scene.database.query(valid), "2");
    }
}
