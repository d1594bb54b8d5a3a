//! A holder that is frozen, stuck or dead, and its rivals.

use dunlin_tests::Redis;
use rustix::process::Signal;

use super::{LONG, SHORT, Scene};

#[test]
#[ignore = "needs Postgres and Redis"]
fn a_runner_frozen_past_its_lease_is_overtaken_and_exits_5() {
    for steps in [SHORT, LONG] {
        let redis = Redis::start();
        for scene in [Scene::new(steps), Scene::new(steps).with_store(&redis.url())] {
            let frozen = scene.start_until_gate("up --lease 1s");
            frozen.signal(Signal::STOP);
            scene.open_gate();
            scene.run("up --lease 1s").ok();
            frozen.signal(Signal::CONT);
            frozen.wait().exits(5).says("the lock was lost");
            scene.assert_done_once();
        }
    }
}

#[test]
#[ignore = "needs Postgres"]
fn a_runner_frozen_in_a_single_transaction_delays_its_rival_by_a_few_leases() {
    let scene = Scene::new(SHORT);
    let frozen = scene.start_until_gate("up --single-transaction --lease 1s");
    frozen.signal(Signal::STOP);
    let rival = scene.project.spawn("up --lock-timeout 30s");
    rival.wait_for("the receipt is locked by pid");
    scene.open_gate();
    rival.wait().ok();
    frozen.signal(Signal::CONT);
    frozen.wait().exits(5);
    scene.assert_done_once();
}

#[test]
#[ignore = "needs Postgres"]
fn the_statement_of_a_killed_runner_is_ended_and_runs_again() {
    let scene = Scene::new(SHORT);
    drop(scene.start_until_gate("up --lease 1s"));
    scene.wait_until_gate_holds(0);
    let successor = scene.start_until_gate("up");
    scene.open_gate();
    successor.wait().ok();
    scene.assert_done_once();
}

#[test]
#[ignore = "needs Postgres"]
fn a_rival_that_gives_up_leaves_the_lock_alone() {
    let scene = Scene::new(SHORT);
    let holder = scene.start_until_gate("up");
    for _ in 0..2 {
        scene.run("up --lock-timeout 100ms").exits(5).says("held by tester@");
    }
    assert_eq!(scene.project.states("")[3], "4_step running");
    scene.open_gate();
    holder.wait().ok();
    scene.assert_done_once();
}

#[test]
#[ignore = "needs Postgres"]
fn unlock_frees_the_lock_of_a_frozen_runner_and_fences_it_out() {
    for scene in [Scene::new(SHORT), Scene::new(SHORT).with_store("history.jsonl")] {
        let frozen = scene.start_until_gate("up --lease 1h");
        frozen.signal(Signal::STOP);
        scene.open_gate();
        scene.run("up --lock-timeout 100ms").exits(5).says("unlock");
        scene.run("unlock").exits(2);
        scene.run("unlock --yes").ok().says("took the lock from tester@");
        frozen.signal(Signal::CONT);
        frozen.wait().exits(5);
        assert_eq!(scene.effects(), "1 2 3 4");
        scene.run("up").ok();
        scene.assert_done_once();
    }
}

#[test]
#[ignore = "needs Postgres"]
fn a_runner_whose_lock_is_taken_cancels_its_statement() {
    let scene = Scene::new(SHORT);
    let stuck = scene.start_until_gate("up --lease 3s");
    scene.run("unlock --yes --lease 1s").ok();
    stuck.wait().exits(5);
    scene.wait_until_gate_holds(0);
    assert_eq!(scene.effects(), "1 2 3");
    scene.open_gate();
    scene.run("up").ok();
    scene.assert_done_once();
}
