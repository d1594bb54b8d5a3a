//! Servers that stop, fail over, fill up or lose a reply in the middle of a run.

use std::time::Duration;

use dunlin_tests::{Postgres, Proxy, Redis, RedisSentinel, wait_until};

use super::{LONG, SHORT, Scene};

const PATIENT_UP: &str = "up --connect-timeout 2m";

#[test]
#[ignore = "needs Postgres"]
fn a_run_outlives_an_immediate_shutdown_of_its_target() {
    // The longer delay makes the shutdown lose commits that did not wait for the disk.
    let server = Postgres::start_with(&["wal_writer_delay=10s"]);
    for (steps, is_apart) in [(SHORT, true), (LONG, true), (LONG, false)] {
        let scene = Scene::on(server.create_database(), steps);
        let scene = if is_apart { scene.with_store("history.jsonl") } else { scene };
        let running = scene.start_until_gate(PATIENT_UP);
        server.kill();
        running.wait_for("waiting for");
        server.start_again();
        println!("{} of {steps} survived", scene.database.query("SELECT count(*) FROM effects"));
        scene.open_gate();
        running.wait().ok();
        scene.assert_done_once();
    }
}

#[test]
#[ignore = "needs Postgres"]
fn a_run_that_gives_up_on_its_target_exits_6_and_the_next_one_finishes() {
    let server = Postgres::start_with(&["wal_writer_delay=10s"]);
    let scene = Scene::on(server.create_database(), LONG).with_store("history.jsonl");
    let running = scene.start_until_gate("up --connect-timeout 3s");
    server.kill();
    running.wait().exits(6);
    server.start_again();
    scene.open_gate();
    scene.run("up").ok();
    scene.assert_done_once();
}

#[test]
#[ignore = "needs Postgres and Redis"]
fn a_run_outlives_a_store_that_is_down_for_longer_than_the_lease() {
    let outage = |url: &str, stop: &dyn Fn(), start: &dyn Fn()| {
        let scene = Scene::new(SHORT).with_store(url);
        let running = scene.start_until_gate(&format!("{PATIENT_UP} --lease 1s"));
        stop();
        scene.open_gate();
        running.wait_for("waiting for");
        std::thread::sleep(Duration::from_secs(2));
        assert_eq!(scene.effects(), "1 2 3 4");
        start();
        running.wait().ok();
        scene.assert_done_once();
    };
    let (postgres, redis) = (Postgres::start(), Redis::start());
    outage(&postgres.create_database().url(), &|| postgres.kill(), &|| postgres.start_again());
    outage(&redis.url(), &|| redis.kill(), &|| redis.start_again());
}

#[test]
#[ignore = "needs Postgres"]
fn a_commit_whose_reply_is_lost_is_not_repeated() {
    for steps in [SHORT, LONG] {
        let scene = Scene::new(steps).with_store("history.jsonl");
        let proxy = Proxy::start(scene.database.server().port());
        let url = scene.database.url_through(proxy.port());
        let scene = scene.with_target(&url);
        proxy.swallow_reply_to("VALUES (3, 1)");
        scene.run("up").ok();
        assert_eq!(proxy.swallowed(), 1);
        scene.assert_done_once();
    }
}

#[test]
#[ignore = "needs Postgres and Redis"]
fn an_append_whose_reply_is_lost_is_not_repeated() {
    let (postgres, redis) = (Postgres::database(), Redis::start());
    let proxies = [postgres.server().port(), redis.port()].map(Proxy::start);
    let urls = [postgres.url_through(proxies[0].port()), redis.url_through(proxies[1].port())];
    for (proxy, url) in proxies.iter().zip(urls) {
        let scene = Scene::new(SHORT).with_store(&url);
        let running = scene.start_until_gate("up --lease 1h");
        proxy.swallow_reply_to("");
        scene.open_gate();
        running.wait().ok();
        assert_eq!(proxy.swallowed(), 1);
        scene.assert_done_once();
    }
}

/// Runs `up` with about `kibibytes` of room for its history, which it leaves in `disk/`.
/// A private tmpfs is a real full disk. Where mounting is not allowed, a size limit stands in.
const CRAMPED_UP: &str = r#"
    mkdir disk tiny
    if unshare --mount mount -t tmpfs tmpfs tiny 2>/dev/null; then
        exec unshare --mount sh -c '
            mount -t tmpfs -o "size=$(($1 + 4))k" tmpfs tiny || exit 99
            "$0" up --store tiny/history.jsonl; code=$?
            cp tiny/history.jsonl disk; exit $code' "$0" "$1"
    fi
    trap '' XFSZ
    ulimit -f $(($1 * 2))
    exec "$0" up --store disk/history.jsonl"#;

#[test]
#[ignore = "needs Postgres"]
fn a_full_disk_under_the_file_store_stops_the_run_and_loses_nothing() {
    let mut partial_runs = 0;
    for kibibytes in ["4", "8", "12", "16", "20"] {
        let scene = Scene::new(40).with_store("disk/history.jsonl");
        let arguments = ["-c", CRAMPED_UP, env!("CARGO_BIN_EXE_dunlin-under-test"), kibibytes];
        let cramped = scene.project.start(scene.project.program("sh", &arguments)).wait();
        cramped.exits(1).says("history.jsonl");
        partial_runs += usize::from(!scene.effects().is_empty());
        scene.run("up").ok();
        scene.assert_done_once();
    }
    assert!(partial_runs > 0, "the disk never filled between a step and its record");
}

#[cfg(feature = "etcd")]
#[test]
#[ignore = "needs Postgres and etcd"]
fn a_run_outlives_the_leader_of_etcd() {
    let etcd = dunlin_tests::Etcd::start_cluster();
    let scene = Scene::new(SHORT).with_store(&etcd.url());
    let running = scene.start_until_gate(PATIENT_UP);
    etcd.kill_leader();
    scene.open_gate();
    running.wait().ok();
    scene.assert_done_once();
}

fn wait_for_replica(redis: &RedisSentinel) {
    let length = |server: &Redis| {
        let keys: Vec<String> = server.query(&["KEYS", "*log*"]);
        keys.iter().map(|key| server.query::<u64>(&["XLEN", key])).sum::<u64>()
    };
    wait_until("the replica has the log", || length(redis.replica()) == length(redis.primary()));
}

#[test]
#[ignore = "needs Postgres and Redis"]
fn a_run_outlives_a_redis_failover() {
    let redis = RedisSentinel::start();
    let scene = Scene::new(SHORT).with_store(&redis.url());
    let running = scene.start_until_gate(PATIENT_UP);
    wait_for_replica(&redis);
    redis.primary().kill();
    scene.open_gate();
    running.wait().ok();
    scene.assert_done_once();
}

#[test]
#[ignore = "needs Postgres and Redis"]
fn history_that_a_redis_failover_loses_is_noticed() {
    let redis = RedisSentinel::start();
    let scene = Scene::new(SHORT).with_store(&redis.url());
    scene.run("next").ok();
    wait_for_replica(&redis);
    // With a password that the primary does not have, the replica cannot reconnect.
    redis.replica().query::<()>(&["CONFIG", "SET", "masterauth", "wrong"]);
    redis.primary().query::<()>(&["CLIENT", "KILL", "TYPE", "replica"]);
    let running = scene.start_until_gate(&format!("{PATIENT_UP} --lease 1h"));
    redis.fail_over();
    scene.open_gate();
    running.wait().exits(5);
    scene.run("up").exits(4).says("history was lost");
    scene.run("rebind --yes").ok().says("4_step is in the target");
    scene.run("up").ok();
    scene.assert_done_once();
}

#[test]
#[ignore = "needs Postgres"]
fn a_standby_serves_status_refuses_to_run_and_can_take_over() {
    let primary = Postgres::start();
    let (database, proxy) = (primary.create_database(), Proxy::start(primary.port()));
    let url = database.url_through(proxy.port());
    let mut scene = Scene::on(database, SHORT).with_target(&url);
    scene.run("next").ok();
    let standby = primary.standby();
    standby.catch_up_with(&primary);
    let copy = standby.existing_database(scene.database.name());
    let there = format!("--target {}", copy.url());
    assert_eq!(scene.project.states(&there)[..2], ["1_step applied", "2_step pending"]);
    scene.run(&format!("up {there}")).exits(1).says("standby");
    // A runner that has the real store must not get further with a standby as its target.
    scene.run(&format!("up {there} --store {url}")).exits(1).says("standby");

    let running = scene.start_until_gate(PATIENT_UP);
    standby.catch_up_with(&primary);
    primary.kill();
    standby.promote();
    proxy.redirect(standby.port());
    scene.database = copy;
    scene.open_gate();
    running.wait().ok();
    scene.assert_done_once();
}
