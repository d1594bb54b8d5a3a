//! Situations that are known to trip up migration tools.

use dunlin_tests::{MariaDb, Postgres, Redis};

use crate::support::Project;

#[test]
fn every_command_sees_a_late_arrival() {
    let project = Project::sqlite().with_tables(&["1_a", "3_c"]);
    project.run("up").ok();
    let project = project.with_tables(&["2_b"]);
    assert_eq!(project.states(""), ["1_a applied", "2_b pending", "3_c applied"]);
    project.run("check").exits(3).says("pending 2_b");
    project.run("up").ok().says("out of order");
    assert_eq!(project.tables("app.db"), ["a", "b", "c"]);
}

#[test]
fn a_rollback_does_not_start_unless_it_can_finish() {
    let project = Project::sqlite().with_tables(&["1_a", "3_c"]);
    project.write("migrations/2_b.sql", "CREATE TABLE b (n int);").run("up").ok();
    project.run("down --all --yes").exits(4).says("no `down` for 2_b");
    assert_eq!(project.tables("app.db"), ["a", "b", "c"]);
}

#[test]
fn a_password_that_breaks_its_url_gets_a_hint() {
    let project = Project::sqlite();
    for character in ['#', '?', '/'] {
        let line = format!("up --target postgres://app:hunter2{character}x@127.0.0.1/shop");
        project.run(&line).exits(2).says("percent-encode").never_says("hunter2");
    }
}

#[test]
#[ignore = "needs Postgres"]
fn history_stays_put_when_a_step_changes_the_default_search_path() {
    let database = Postgres::database();
    let project = Project::new().with_env("DUNLIN_TARGET", &database.url());
    let sql = format!("CREATE SCHEMA s; ALTER DATABASE {} SET search_path = s;", database.name());
    project.write("migrations/1_path.sql", sql).run("up").ok();
    project.with_tables(&["2_b"]).run("up").ok().says("1 operation applied");
    let schemas = "SELECT DISTINCT schemaname FROM pg_tables WHERE tablename ~ '^dunlin'";
    assert_eq!(database.query(schemas), "public");
}

#[test]
#[ignore = "needs Postgres"]
fn a_role_set_in_the_url_owns_everything() {
    let database = Postgres::database();
    let [owner, login] = ["owner", "login"].map(|role| format!("{}_{role}", database.name()));
    database.query(&format!(
        "CREATE ROLE {owner}; CREATE ROLE {login} LOGIN NOINHERIT IN ROLE {owner};
         GRANT CREATE ON SCHEMA public TO {owner}"
    ));
    let url = format!("{}?options=-crole%3D{owner}", database.url_as(&login));
    Project::new().with_tables(&["1_a", "2_b"]).with_env("DUNLIN_TARGET", &url).run("up").ok();
    let owners =
        "SELECT tableowner, count(*) FROM pg_tables WHERE schemaname = 'public' GROUP BY 1";
    assert_eq!(database.query(owners), format!("{owner}|5"));
}

#[test]
#[ignore = "needs Postgres"]
fn a_failure_to_unlock_does_not_hide_the_steps_error() {
    let database = Postgres::database();
    let project = Project::new().with_tables(&["1_a"]).with_env("DUNLIN_TARGET", &database.url());
    project.run("up").ok();
    database.query(
        "CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN RAISE 'kept'; END $$;
         CREATE TRIGGER refuse BEFORE DELETE ON dunlin_lock FOR EACH ROW EXECUTE FUNCTION refuse()",
    );
    project
        .write("migrations/2_b.sql", "SELECT 1/0;")
        .run("up")
        .exits(1)
        .says("division by zero")
        .says("could not be freed");
    assert_eq!(database.query("SELECT count(*) FROM dunlin_lock"), "1");
}

#[test]
#[ignore = "needs Postgres"]
fn a_read_only_user_is_not_held_up_by_a_run() {
    let database = Postgres::database();
    let role = format!("{}_onlooker", database.name());
    database.query(&format!("CREATE ROLE {role} LOGIN IN ROLE pg_read_all_data"));
    let project = Project::new().with_env("DUNLIN_TARGET", &database.url_as(&role));
    project.write("migrations/1_wait.sh", "echo begun; until [ -e go ]; do sleep 0.05; done");
    let holder = project.spawn(&format!("up --lease 1h --target {}", database.url()));
    holder.wait_for("begun");
    let (status, check) = (project.run("status"), project.run("check"));
    let plan = project.run("up --dry-run");
    project.write("go", "");
    holder.wait().ok();
    status.ok().says("running");
    check.exits(3);
    plan.ok();
}

#[test]
#[ignore = "needs MariaDB"]
fn a_long_database_name_does_not_break_the_lock() {
    let database = MariaDb::database();
    let name = format!("{:x<64}", database.name());
    database.query(&format!("CREATE DATABASE {name}"));
    let url = database.url().replace(database.name(), &name);
    Project::new().with_tables(&["1_a"]).with_env("DUNLIN_TARGET", &url).run("up").ok();
    assert_eq!(database.query(&format!("SELECT count(*) FROM {name}.a")), "0");
}

#[test]
#[ignore = "needs Redis"]
fn a_redis_that_can_evict_history_is_refused_unless_allowed() {
    let server = Redis::start_with(&["maxmemory-policy allkeys-lru"]);
    let project = Project::sqlite().with_tables(&["1_a"]).with_env("DUNLIN_STORE", &server.url());
    project.run("up").exits(2).says("allkeys-lru");
    assert_eq!(server.query::<u32>(&["DBSIZE"]), 0);
    project.run("up --allow-eviction").ok();
    server.query::<()>(&["CONFIG", "SET", "maxmemory-policy", "volatile-lru"]);
    let project = project.with_tables(&["2_b"]);
    project.run("up").ok().says("1 operation applied");
    assert_eq!(server.query::<i64>(&["TTL", "dunlin:{default}:log"]), -1);

    server.query::<()>(&["CONFIG", "SET", "maxmemory-policy", "allkeys-lru", "maxmemory", "1"]);
    dunlin_tests::wait_until("the log is evicted", || server.query::<u32>(&["DBSIZE"]) == 0);
    server.query::<()>(&["CONFIG", "SET", "maxmemory", "0"]);
    project.run("up --allow-eviction").exits(4).says("the log is empty");
}

#[test]
#[ignore = "needs Redis"]
fn fresh_spares_a_log_whose_prefix_is_in_the_url() {
    let server = Redis::start();
    let project = Project::new().with_env("DUNLIN_TARGET", &format!("{}?prefix=a:", server.url()));
    project.write("migrations/1_hits.redis", "INCR hits");
    project.run("up --key-prefix b:").ok();
    project.run("fresh --yes --key-prefix b:").ok().says("dropped 1 object");
    assert_eq!(server.query::<u32>(&["GET", "hits"]), 1);
}

#[test]
fn a_directive_counts_after_a_byte_order_mark_and_a_licence() {
    let text =
        "\u{feff}/* dunlin: a licence. */\n-- More of it.\n-- dunlin:no-transaction\nSELECT 1;";
    Project::sqlite().write("migrations/1_a.sql", text).run("up --dry-run").ok().says("not atomic");
}

#[test]
fn the_value_of_a_variable_is_no_part_of_a_checksum() {
    let project = Project::sqlite();
    project
        .write("migrations/1_a.sql", "-- dunlin:variables\nSELECT ${N};")
        .run("up --var N=1")
        .ok();
    project.run("check --var N=2").ok();
}

#[test]
fn an_older_release_starts_and_reverts_nothing() {
    let project = Project::sqlite().with_tables(&["1_a", "2_b"]);
    project.run("up").ok();
    project.remove("migrations/2_b.sql");
    project.run("up").ok().says("ahead of this release");
    assert_eq!(project.tables("app.db"), ["a", "b"]);
}

/// Two releases that named a lock differently would both hold it.
#[test]
#[ignore = "needs Redis"]
fn locks_keep_their_names() {
    let server = Redis::start();
    let project = Project::new();
    project.write("migrations/1_wait.sh", "echo begun; until [ -e go ]; do sleep 0.05; done");
    let runs = ["h.jsonl", &server.url()]
        .map(|store| project.spawn(&format!("up --namespace a/b --store {store}")));
    runs.iter().for_each(|run| run.wait_for("begun"));
    let in_redis: bool = server.query(&["EXISTS", "dunlin:{a%2Fb}:lock"]);
    let beside_file = project.path("h.jsonl.lock-c14cddc033f64b9d").exists();
    project.write("go", "");
    assert_eq!(
        (runs.map(|run| run.wait().code), in_redis, beside_file),
        ([Some(0); 2], true, true)
    );
}
