//! Commands on many tenants.

use dunlin_tests::{MariaDb, PgBouncer, Port, Postgres, PostgresDatabase, Redis, wait_until};
use rustix::process::Signal;

use crate::support::{Outcome, Project, snapshot};

/// A SQLite file `NUMBER.db` for each name, and the operation `1_people`.
fn files(names: &[&str]) -> Project {
    let project = Project::new().with_tables(&["1_people"]);
    let lines = names.iter().enumerate().map(|(at, name)| format!("{name} sqlite://{at}.db\n"));
    project.write("tenants.txt", format!("# customers\n\n{}", lines.collect::<String>()));
    project.write("dunlin.toml", "tenants = \"tenants.txt\"\n");
    project
}

/// A schema `t_NUMBER` for each tenant.
fn schemas(count: usize) -> (Project, PostgresDatabase) {
    let (project, database) = (Project::new(), Postgres::database());
    database.query(&(0..count).map(|n| format!("CREATE SCHEMA t_{n};")).collect::<String>());
    let settings = format!("target = \"{}\"\ntenant_schemas = \"t_*\"\n", database.url());
    project.write("dunlin.toml", settings);
    (project, database)
}

fn states(outcome: &Outcome) -> Vec<String> {
    let document = outcome.json();
    let tenants = document["tenants"].as_array().unwrap().iter();
    tenants.map(|tenant| tenant["state"].as_str().unwrap().to_owned()).collect()
}

#[test]
fn a_failing_tenant_is_named_and_a_second_run_does_what_is_left() {
    let project = files(&["acme", "globex", "initech"]);
    project.query("1.db", "CREATE TABLE people (n int)");
    snapshot!(project.run("up --dry-run"), @r"
    1 step for 3 tenants: acme, globex, initech
    up | 1_people | sqlite | atomic
    --- stderr
    dry run: 3 tenants would change
    --- exit 0
    ");
    assert!(!project.path("0.db").exists());
    let failed = project.run("up").exits(1).says("applied 1 operation to 2 tenants: acme, initech");
    failed.says("error: globex: 1_people failed").says("1 of 3 tenants failed: globex");
    let grouped = "current\t2\t1_people\t0\tacme, initech\nfailed\t1\t-\t1\tglobex\n3 tenants\n";
    assert_eq!(project.run("status").ok().stdout, grouped);
    assert_eq!(states(&project.run("check --json").exits(3)), ["current", "failed", "current"]);

    project.query("1.db", "DROP TABLE people");
    assert_eq!(states(&project.run("up --json").ok()), ["current", "migrated", "current"]);
    project.run("check").ok();
    project.write("migrations/1_people.sql", "CREATE TABLE others (n int);");
    project.run("check").exits(4).says("dunlin repair 1_people --tenant=acme");
}

#[test]
fn canaries_and_the_limit_on_failures_stop_a_rollout() {
    let project = files(&["a", "b", "c", "d"]);
    project.query("1.db", "CREATE TABLE people (n int)");
    let stopped = project.run("up --canary 2 --jobs 1 --json").exits(1).says("a canary failed");
    assert_eq!(states(&stopped), ["migrated", "failed", "not-started", "not-started"]);
    let stopped = project.run("up --max-failures 1 --jobs 1 --json").exits(1);
    assert_eq!(states(&stopped), ["current", "failed", "not-started", "not-started"]);
    assert!(!project.path("2.db").exists());
}

#[test]
fn any_command_takes_one_tenant_and_none_acts_on_the_fleet_by_accident() {
    for store in ["", "--store history.jsonl"] {
        let project = files(&["acme", "globex"]);
        let run = |line: &str| project.run(&format!("{line} {store}"));
        run("up --tenant globex").ok().says("applied 1_people");
        assert_eq!(states(&run("up --json").ok()), ["migrated", "current"]);
        run("undo").exits(2).says("--tenant NAME");
        run("undo --tenant acne").exits(2).says("the nearest name is `acme`");
        run("up --target sqlite://0.db").exits(2);
        run("undo --tenant acme").ok();
        run("log --tenant acme").ok().says("1_people");
        assert_eq!(states(&run("status --json").ok()), ["pending", "current"]);
    }
}

#[test]
fn a_bad_list_is_refused_with_its_line_before_anything_runs() {
    for (line, complaint) in [
        ("acme sqlite://other.db", "already on line 1"),
        ("twin sqlite://0.db", "the same URL"),
        ("b postgres://app:hunter2@db:port/b", "the URL is not valid"),
        ("b postgre://app:hunter2@db/b", "not the URL of a target"),
        ("postgres://app:hunter2@db/b", "not a name and a URL"),
        ("b\u{7} sqlite://b.db", "cannot name a tenant"),
    ] {
        let project = files(&[]);
        project.write("tenants.txt", format!("\u{feff}acme sqlite://0.db\r\n{line}\r\n"));
        project.run("up").exits(2).says("tenants.txt:2").says(complaint).never_says("hunter2");
        assert!(!project.path("0.db").exists());
    }
}

#[test]
fn a_database_that_was_migrated_on_its_own_never_runs_anything_twice() {
    let project = files(&["acme"]);
    project.remove("dunlin.toml");
    project.run("up --target sqlite://0.db").ok();
    assert_eq!(states(&project.run("up --tenants tenants.txt --json").ok()), ["current"]);

    let central =
        |line: &str| project.run(&format!("{line} --tenants tenants.txt --store h.jsonl"));
    central("up").exits(1).says("migrated by another log");
    central("mark --through 1 --applied --tenant acme").ok();
    let project = project.with_tables(&["2_orders"]);
    project.run("up --tenants tenants.txt --store h.jsonl").ok().says("applied 1 operation to");
    project.run("up --target sqlite://0.db").exits(4);
    project.write("tenants.txt", "renamed sqlite://0.db");
    project.run("up --tenants tenants.txt --store h.jsonl").exits(1).says("another log");
}

#[test]
fn a_central_store_moves_with_all_its_tenants() {
    let project = files(&["acme", "default"]);
    project.run("copy-log --all --to new.jsonl").exits(2).says("--tenant NAME");
    project.run("up --store old.jsonl").ok();
    project.run("copy-log --all --store old.jsonl --to new.jsonl").ok();
    project.run("check --store new.jsonl").ok();
    project.run("check --store old.jsonl").exits(4);
}

#[test]
fn retire_and_squash_check_every_tenant() {
    let project = files(&["a", "b", "c", "d", "e", "f", "g", "h", "late"]);
    project.run("up").ok();
    project.run("check --scratch sqlite://scratch.db").ok();
    let project = project.with_tables(&["2_orders"]);
    project.write("migrations/3_fix.sql", "DELETE FROM people;\n-- dunlin:down\n");
    project.run("up").ok();
    project.run("down --to 1 --tenant late").ok();
    project.run("retire").ok().says("3_fix\tkeep\t8 applied, 1 pending");
    let squash = "squash --through 2 --scratch sqlite://scratch.db";
    for line in ["retire 3", "retire 3 --tenant a", squash] {
        project.run(line).exits(4).says("tenant late is behind");
    }
    assert_eq!(project.list("migrations").len(), 3);

    let sections = "[env.dev]\ntarget = \"sqlite://dev.db\"\n[env.prod]\n";
    let with = |sections: &str| {
        project.write("dunlin.toml", format!("tenants = \"tenants.txt\"\n{sections}"))
    };
    with(sections.trim_end_matches("[env.prod]\n"))
        .run("up --env dev")
        .ok()
        .says("3 operations applied");
    project.run("retire 3").exits(4).says("tenant late is behind");
    with(sections);
    project.run("retire 3").exits(4).says("prod, tenant late is behind");
    project.run("up --env prod").ok();
    project.run("retire 3").ok();
    project.run(squash).ok();
    project.run("up --env prod").ok();
    project.run("check --env prod").ok();
}

#[test]
fn scripts_learn_their_tenant_and_a_signal_stops_the_rollout() {
    let project = files(&["a", "b", "c"]);
    let script = "# dunlin:idempotent\necho \"$DUNLIN_TENANT at $DUNLIN_TARGET\"\n\
                  test -e go || sleep 60\n";
    project.write("migrations/2_wait.sh", script);
    let running = project.spawn("up --jobs 1 --json");
    running.wait_for("a 2_wait | a at sqlite://0.db");
    running.wait_for("0 of 3 done, 1 running, 0 failed");
    running.signal(Signal::INT);
    assert_eq!(states(&running.wait().exits(130)), ["failed", "not-started", "not-started"]);
    project.write("go", "");
    let waiting = project.spawn("check --wait");
    project.run("up").ok();
    waiting.wait().ok();
}

const ODD_NAMES: [&str; 7] =
    ["default", "seeds", "o'brien \"eu\"", "{a}b", "../x/y", "a\\b; --", "T_%"];

#[test]
#[ignore = "needs Postgres and Redis"]
fn names_are_data_in_every_store_and_as_schemas() {
    let (redis, database) = (Redis::start(), Postgres::database());
    for store in [redis.url(), database.url(), "sqlite://h.db".into(), "h.jsonl".into()] {
        let project = files(&ODD_NAMES).with_env("DUNLIN_STORE", &store);
        project.run("up").ok().says("applied 1 operation to 7 tenants");
        project.run_args(&["undo", "--tenant", ODD_NAMES[2]]).ok();
        project.run("up").ok().says("nothing to apply to 6 tenants");
        project.remove("dunlin.toml");
        assert_eq!(project.run("log --json").ok().json()["records"], serde_json::json!([]));
    }

    let (project, database) = schemas(0);
    let rows = ODD_NAMES.map(|name| format!("('{}')", name.replace('\'', "''"))).join(", ");
    database.query(&format!("CREATE TABLE customers (name) AS VALUES {rows}"));
    let script = "psql -XAtc 'INSERT INTO people VALUES (1)' \"$DUNLIN_TARGET\"";
    project.write("migrations/2_fill.sh", script);
    let project = project.with_tables(&["1_people"]);
    project.run_args(&["up", "--tenant-query", "SELECT name FROM customers"]).ok();
    for name in ODD_NAMES {
        let query = format!("SELECT n FROM \"{}\".people", name.replace('"', "\"\""));
        assert_eq!(database.query(&query), "1");
    }
    assert_eq!(states(&project.run("check --json --tenant-schemas *").ok()).len(), 7);
}

#[test]
#[ignore = "needs Postgres and MariaDB"]
fn a_query_lists_tenants_and_cannot_write() {
    let (postgres, mysql) = (Postgres::database(), MariaDb::database());
    let project = Project::new().with_tables(&["1_people"]);
    let tenants = [Postgres::database().url(), MariaDb::database().url()];
    let table = format!(
        "CREATE TABLE customers AS SELECT 'b' AS name, '{}' AS url UNION SELECT 'a', '{}'",
        tenants[0], tenants[1]
    );
    postgres.query(&table);
    mysql.query(&table);
    project.query("control.db", &table);
    for target in [postgres.url(), mysql.url(), "sqlite://control.db".to_owned()] {
        let up = |query| project.run_args(&["up", "--target", &target, "--tenant-query", query]);
        up("DELETE FROM customers").exits(1).says("the tenants cannot be listed");
        up("SELECT name, url FROM customers").ok().says("2 tenants: a, b");
        up("SELECT name, url, 1 FROM customers").exits(2).says("3 columns");
    }
}

#[test]
#[ignore = "needs Postgres"]
fn an_unreachable_tenant_does_not_hold_up_the_rest() {
    let (project, closed, database) = (files(&[]), Port::reserve(), Postgres::database());
    let gone = format!("postgres://app:hunter2@127.0.0.1:{closed}/gone");
    project.write("tenants.txt", format!("gone {gone}\nhere {}\n", database.url()));
    let patient = project.spawn("up --jobs 1 --connect-timeout 1h");
    wait_until("the other tenant is migrated", || database.try_query("TABLE people").is_ok());
    patient.wait_for("1 of 2 done");
    drop(patient);
    let run = |line| project.run(line).exits(1).never_says("hunter2");
    run("up --connect-timeout 100ms").says("1 of 2 tenants failed: gone");
    assert_eq!(states(&run("status --json")), ["unreachable", "current"]);
    project.run(&format!("up --store {gone} --connect-timeout 100ms")).exits(6);
}

#[test]
#[ignore = "needs Postgres"]
fn a_schema_that_was_recreated_or_restored_is_noticed() {
    let (project, database) = schemas(3);
    let project = project.with_tables(&["1_people"]);
    project.run("up").ok();
    database.query("CREATE TABLE backup AS TABLE t_1.dunlin_receipt");
    let project = project.with_tables(&["2_orders"]);
    project.run("up").ok();
    database.query(
        "DROP SCHEMA t_0 CASCADE; CREATE SCHEMA t_0; DROP TABLE t_1.orders; \
         TRUNCATE t_1.dunlin_receipt; INSERT INTO t_1.dunlin_receipt TABLE backup",
    );
    project.run("up").exits(1).says("was recreated").says("restored from a backup");
    assert_eq!(states(&project.run("check --json").exits(4)), ["blocked", "blocked", "current"]);
    project.run("rebind --tenant t_0 --yes").ok();
    project.run("rebind --tenant t_1 --yes").ok();
    project
        .run("up")
        .ok()
        .says("2 operations to 1 tenant: t_0")
        .says("1 operation to 1 tenant: t_1");
}

#[test]
#[ignore = "needs Postgres"]
fn three_runners_with_one_killed_migrate_200_tenants_exactly_once() {
    let (project, database) = schemas(200);
    database.query("CREATE TABLE runs (tenant text, step int, runner text)");
    for step in 1..=3 {
        // The victim hangs in its tenants' second step, so that it dies with their locks held.
        let sql = format!(
            "INSERT INTO public.runs VALUES (current_schema, {step}, current_setting('application_name'));
             SELECT pg_sleep(CASE WHEN {step} = 2 AND current_setting('application_name') = 'victim'
                 AND (SELECT count(*) FROM public.runs) > 30 THEN 2 ELSE 0 END);"
        );
        project.write(&format!("migrations/{step}_note.sql"), sql);
    }
    let start = |name: &str| {
        let target = format!("{}?application_name={name}", database.url());
        project.spawn(&format!("up --jobs 4 --lease 1s --target {target}"))
    };
    let victim = start("victim");
    let asleep = "SELECT count(*) > 0 FROM pg_stat_activity \
                  WHERE application_name = 'victim' AND wait_event = 'PgSleep'";
    wait_until("the victim is in mid-step", || database.query(asleep) == "t");
    let others = [start("first"), start("second")];
    victim.signal(Signal::KILL);
    assert_eq!(victim.wait().code, None);
    for runner in others {
        runner.wait().ok();
    }
    let counts =
        "SELECT count(*), count(DISTINCT (tenant, step)), count(DISTINCT runner) FROM runs";
    assert_eq!(database.query(counts), "600|600|3");
    let shared = "SELECT count(DISTINCT (tenant, runner)) > 200 FROM runs";
    assert_eq!(database.query(shared), "t");
    project.run("check").ok().says("200 tenants");
}

#[test]
#[ignore = "needs Postgres"]
fn a_schema_that_another_tool_migrated_waits_for_adopt() {
    let (project, database) = schemas(3);
    let project = project.with_tables(&["1_people"]);
    database.query(
        "CREATE TABLE t_1.schema_migrations (version varchar PRIMARY KEY); \
         INSERT INTO t_1.schema_migrations VALUES ('1'); CREATE TABLE t_2.releases (version int)",
    );
    project.run("up").exits(1).says("adopt").says("to 2 tenants: t_0, t_2");
    project.run("adopt --tenant t_1 --from dbmate").ok();
    project.run("check").ok();
    assert_eq!(database.query("SELECT to_regclass('t_1.people') IS NULL"), "t");
}

#[test]
#[ignore = "needs Postgres"]
fn no_schema_inherits_the_databases_statement_timeout() {
    let (project, database) = schemas(3);
    database.query(
        "DO $$ BEGIN EXECUTE format('ALTER DATABASE %I SET statement_timeout = 60000', \
         current_database()); END $$; CREATE TABLE seen (timeout text)",
    );
    let sql = "INSERT INTO public.seen VALUES (current_setting('statement_timeout'))";
    project.write("migrations/1_look.sql", sql).run("up --jobs 1").ok();
    assert_eq!(database.query("SELECT string_agg(timeout, ' ') FROM seen"), "0 0 0");
}

#[test]
#[ignore = "needs Postgres"]
fn a_squash_builds_each_new_tenant_in_its_own_schema() {
    let ((project, database), scratch) = (schemas(1), Postgres::database());
    let sql = "CREATE TYPE mood AS ENUM ('glad'); CREATE TABLE days (id serial, mood mood);
               CREATE VIEW latest AS SELECT max(id) FROM days;";
    project.write("migrations/1_days.sql", sql);
    project
        .write("migrations/2_rows.sql", "INSERT INTO days (mood) VALUES ('glad');")
        .run("up")
        .ok();
    project.run(&format!("squash --through 2 --scratch {}", scratch.url())).ok();
    assert_eq!(scratch.query("SELECT count(*) FROM pg_namespace WHERE nspname ~ 'dunlin'"), "0");
    database.query("CREATE SCHEMA t_1; CREATE SCHEMA t_2");
    project.run("up").ok();
    database.query("INSERT INTO t_2.days DEFAULT VALUES");
    let latest =
        "SELECT (TABLE t_0.latest), (TABLE t_1.latest), (TABLE t_2.latest), to_regclass('days')";
    assert_eq!(database.query(latest), "1|1|2|");
}

#[test]
#[ignore = "needs Postgres and PgBouncer"]
fn behind_a_pooler_no_statement_runs_without_its_tenants_schema() {
    let (project, database) = schemas(4);
    let pooler = PgBouncer::start_with(database.server(), &["default_pool_size = 2"]);
    let project = project.with_tables(&["1_hits"]);
    project
        .write("migrations/2_index.sql", "CREATE INDEX CONCURRENTLY IF NOT EXISTS i ON hits (n);");
    let pooled = project.run(&format!("up --target {}", pooler.url(&database))).exits(1);
    pooled.says("2_index.sql:1").says("connect to Postgres directly").never_says("in doubt");
    project.run("up").ok().says("1 operation to 4 tenants");
    assert_eq!(database.query("SELECT count(*) FROM pg_indexes WHERE indexname = 'i'"), "4");
}

#[test]
fn a_tenants_own_history_can_be_backed_up_but_not_moved() {
    let project = files(&["a"]);
    project.run("up").ok();
    project.run("copy-log --tenant a --to h.jsonl").exits(2).says("--backup");
    project.run("copy-log --tenant a --to h.jsonl --backup").ok();
    project.run("check").ok();
}
