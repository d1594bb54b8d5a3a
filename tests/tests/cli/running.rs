//! Applying and rolling back.

use crate::support::{Project, snapshot};

#[test]
fn up_applies_what_is_pending_once() {
    let project = Project::sqlite().with_tables(&["1_people", "2_pets"]);
    snapshot!(project.run("up"), @r"
    applied 1_people ([TOOK])
    applied 2_pets ([TOOK])
    2 operations applied
    --- exit 0
    ");
    project.run("up").ok().says("nothing to apply");
    assert_eq!(project.tables("app.db"), ["people", "pets"]);
}

fn three() -> Project {
    Project::sqlite().with_tables(&["1_a", "2_b", "3_c"])
}

#[test]
fn every_way_up_and_down_stops_where_it_should() {
    let project = three();
    for (command, tables) in [
        ("next", "a"),
        ("up --only 3", "ac"),
        ("up --steps 1", "abc"),
        ("undo", "ac"),
        ("down --to 1", "a"),
        ("up --single-transaction", "abc"),
        ("redo", "abc"),
        ("redo --all --yes", "abc"),
        ("down --steps 2", "a"),
        ("up --to 2", "ab"),
        ("down --run", "a"),
        ("down --all --yes", ""),
    ] {
        project.run(command).ok();
        assert_eq!(project.tables("app.db").concat(), tables, "after {command}");
    }
}

#[test]
fn tags_select_what_runs_and_what_is_checked() {
    let project = three();
    project.write("migrations/4_d.sql", "-- dunlin:tags late\nCREATE TABLE d (n int);");
    project.run("up --skip-tag late").ok();
    project.run("check --skip-tag late").ok();
    project.run("check").exits(3);
    project.run("up --tag late").ok().says("applied 4_d");
}

#[test]
fn status_check_and_log_tell_where_things_stand() {
    let project = three();
    project.run("up --steps 2 --app-version 1.0").ok();
    snapshot!(project.run("status"), @r"
    applied | 1_a | [TIME] | [TOOK]
    applied | 2_b | [TIME] | [TOOK]
    pending | 3_c
    1 pending, 2 applied
    --- stderr
    target sqlite: sqlite://[ROOT]/app.db
    history in the target
    --- exit 0
    ");
    snapshot!(project.run("check"), @r"
    pending 3_c
    --- stderr
    error: 1 operation pending
    hint: to apply: dunlin up
    --- exit 3
    ");
    snapshot!(project.run("log"), @r"
    1 | [TIME] | tester@[HOST] (pid [PID]) began `up`, version 1.0
    2 | [TIME] | bound target sqlite
    3 | [TIME] | announced up 1_a, up 2_b
    4 | [TIME] | applied 1_a ([TOOK])
    5 | [TIME] | applied 2_b ([TOOK])
    6 | [TIME] | run ended
    --- exit 0
    ");
    snapshot!(project.run("show 2"), @r"
    id           2_b
    state        applied
    runs         atomic
    file         migrations/2_b.sql
    rollback     yes
    target       sqlite
    applied      [TIME], in [TOOK]
    checksum     [CHECKSUM]
    description  b

    up:
    CREATE TABLE b (n int);

    down:
    DROP TABLE b;
    --- exit 0
    ");
    assert_eq!(project.states(""), ["1_a applied", "2_b applied", "3_c pending"]);
    assert_eq!(project.run("log --json").ok().json()["records"][0]["seq"], 1);
}

#[test]
fn reading_and_dry_runs_create_nothing() {
    let project = three();
    for command in [
        "status",
        "log",
        "show 1",
        "up --dry-run",
        "next --sql",
        "down --all --dry-run",
        "redo --dry-run",
        "mark 1 --applied --dry-run",
        "repair --dry-run",
        "rebind --dry-run",
        "unlock --dry-run",
        "new more --dry-run",
        "init --dry-run",
    ] {
        project.run(command).ok();
        project.run(&format!("{command} --json")).ok().json();
        assert_eq!(project.list(""), ["dunlin.toml", "migrations"], "after {command}");
        assert_eq!(project.list("migrations").len(), 3, "after {command}");
    }
    project.run("copy-log --to other.jsonl --dry-run").exits(2).says("nothing to copy");
    assert_eq!(project.list(""), ["dunlin.toml", "migrations"]);
}

#[test]
fn a_dry_run_flags_danger_and_hides_secrets() {
    let project = Project::sqlite();
    project.write("migrations/1_drop.sql", "DROP TABLE people;");
    project.write("migrations/2_tidy.sql", "VACUUM;");
    project.write("migrations/3_key.sql", "-- dunlin:variables\nSELECT '${API_KEY}', '${WHO}';");
    let variables = "--var API_KEY=hunter2 --var WHO=me";
    snapshot!(project.run(&format!("up --dry-run {variables}")), @r"
    up | 1_drop | sqlite | atomic; destructive: drops table people
    up | 2_tidy | sqlite | not atomic (line 1: VACUUM cannot run in a transaction)
    up | 3_key | sqlite | atomic
    --- stderr
    dry run: 3 steps would run
    --- exit 0
    ");
    snapshot!(project.run(&format!("up --dry-run --sql {variables}")), @r"
    -- up 1_drop: atomic; destructive: drops table people
    DROP TABLE people;

    -- up 2_tidy: not atomic (line 1: VACUUM cannot run in a transaction)
    VACUUM;

    -- up 3_key: atomic
    -- dunlin:variables
    SELECT '***', 'me';

    --- stderr
    dry run: 3 steps would run
    --- exit 0
    ");
}

#[test]
fn a_sql_error_shows_its_line_and_needs_no_repair() {
    let project = Project::sqlite().with_tables(&["1_a"]);
    project.write("migrations/2_b.sql", "CREATE TABLE b (n int);\nINSERT INTO nowhere VALUES (1);");
    snapshot!(project.run("up --json"), @r#"
    {
      "error": {
        "class": "failed",
        "exit_code": 1,
        "hints": [
          {
            "command": "dunlin up",
            "text": "there is nothing to repair; fix the cause and run it again"
          }
        ],
        "location": {
          "excerpt": "INSERT INTO nowhere VALUES (1);",
          "file": "migrations/2_b.sql",
          "line": 2
        },
        "message": "2_b failed and changed nothing: migrations/2_b.sql:2: no such table: nowhere",
        "problems": []
      },
      "steps": [
        {
          "direction": "up",
          "id": "1_a",
          "origin": "ran",
          "took_ms": 0
        }
      ]
    }
    --- stderr
    error: 2_b failed and changed nothing: migrations/2_b.sql:2: no such table: nowhere
        2 | INSERT INTO nowhere VALUES (1);
    hint: there is nothing to repair; fix the cause and run it again: dunlin up
    --- exit 1
    "#);
    snapshot!(project.run("up --dir migrations"), @r"
    --- stderr
    error: 2_b failed and changed nothing: migrations/2_b.sql:2: no such table: nowhere
        2 | INSERT INTO nowhere VALUES (1);
    hint: there is nothing to repair; fix the cause and run it again: dunlin up --dir migrations
    --- exit 1
    ");
    assert_eq!(project.states(""), ["1_a applied", "2_b failed"]);
    project.with_tables(&["2_b"]).run("up").ok().says("applied 2_b");
}

#[test]
fn a_rollback_needs_a_range_and_sometimes_a_person() {
    let project = three();
    project.write("dunlin.toml", "target = 'sqlite://app.db'\n[env.prod]\nprotected = true");
    project.run("up --env prod").ok();
    snapshot!(project.run("down"), @r"
    --- stderr
    error: say how far to roll back
    hint: the newest few: dunlin down --steps N
    hint: back to an operation, which stays: dunlin down --to ID
    hint: the latest run: dunlin down --run
    hint: everything: dunlin down --all
    --- exit 2
    ");
    snapshot!(project.run("undo --env prod"), @r"
    --- stderr
    environment prod
    target sqlite: sqlite://[ROOT]/app.db
    history in the target
      down 3_c atomic; destructive: drops table c
    error: this needs confirmation, and there is no terminal: Roll back 1 operation in the protected environment prod?
    hint: add --yes to confirm
    --- exit 2
    ");
    for command in ["down --all", "redo --all", "redo --env prod", "down --run --env prod"] {
        project.run(command).exits(2).says("--yes");
    }
    project.run("undo --forward-only").exits(4);
    assert_eq!(project.tables("app.db").len(), 3);
    project.run("undo --env prod --yes").ok().says("reverted 3_c");
}

#[test]
fn a_deleted_file_is_rolled_back_from_the_log() {
    let project = three();
    project.run("up").ok();
    project.remove("migrations/3_c.sql");
    project.run("show 3").ok().says("missing").says("DROP TABLE c;");
    project.run("undo").exits(4).says("--from-log");
    project.run("undo --from-log").ok();
    assert_eq!(project.tables("app.db"), ["a", "b"]);
}

#[test]
fn check_waits_for_another_process() {
    let project = three();
    project.run("check --wait --timeout 50ms").exits(3);
    let waiting = project.spawn("check --wait");
    project.run("up").ok();
    waiting.wait().ok();
}

#[test]
fn waiting_for_a_store_that_is_away_ends_with_the_timeout() {
    let project = three();
    let store = format!("postgres://app@localhost/shop?host={}", project.root().display());
    project
        .run(&format!("check --wait --timeout 50ms --connect-timeout 1h --store {store}"))
        .exits(6);
}

#[test]
fn a_script_that_could_not_start_needs_no_repair() {
    let project = Project::sqlite();
    project.write("migrations/1_count.sh", "#!/no/such/shell\necho ran >> runs\n");
    project.run("up").exits(1).says("changed nothing").says("cannot start /no/such/shell");
    project.write("migrations/1_count.sh", "#!/bin/sh\necho ran >> runs\nexit 127\n");
    project.run("up").exits(1).says("in doubt");
    project.run("up").exits(4);
    assert_eq!(project.read("runs"), "ran\n");
}
