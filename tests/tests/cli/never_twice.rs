//! Everyday mistakes that could make a step run twice, or not at all.

use crate::support::Project;

const TABLE: &str = "CREATE TABLE t (n text);";

pub(crate) fn insert(value: &str) -> String {
    format!("INSERT INTO t VALUES ('{value}');\n")
}

pub(crate) fn rows(project: &Project) -> String {
    project.query("app.db", "SELECT n FROM t ORDER BY rowid").concat()
}

pub(crate) fn project(files: &[(&str, &str)]) -> Project {
    let project = Project::sqlite();
    project.write("migrations/1_t.sql", TABLE);
    for (name, text) in files {
        project.write(&format!("migrations/{name}"), text);
    }
    project
}

#[test]
fn replaces_takes_whole_ids() {
    let project = project(&[("2_a.sql", &insert("a"))]);
    project.run("up").ok();
    project.write("migrations/3_r.sql", format!("-- dunlin:replaces 2\n{}", insert("a")));
    project.run("up").exits(2).says("write 2_a");
}

#[test]
fn a_rename_that_was_missed_stops_the_next_one() {
    let project = project(&[("2_a.sql", &insert("a")), ("3_b.sql", &insert("b"))]);
    project.run("up").ok();
    project.remove("migrations/2_a.sql");
    project.write("migrations/5_a.sql", format!("-- dunlin:replaces 4_a\n{}", insert("a")));
    project.run("up").exits(4).says("4_a");
    assert_eq!(rows(&project), "ab");
}

#[test]
fn a_half_done_file_is_not_forgotten_under_a_new_name() {
    let start = format!("-- dunlin:no-transaction\n{}", insert("a"));
    let project = project(&[("2_a.sql", &format!("{start}NONSENSE;"))]);
    project.run("up").exits(1);
    project.run("resolve 2 --retry").ok();
    project.write("migrations/2_a.sql", format!("{}SELECT 1;", start.replace("'a'", "'b'")));
    project.run("check").exits(4).says("were changed since");
    project.remove("migrations/2_a.sql");
    project.write("migrations/2_b.sql", start);
    project.run("up").exits(4).says("2_a is partly done");
    project.run("check").exits(4);
    assert!(project.states("").contains(&"2_a failed".to_owned()));
    project.query("app.db", "DELETE FROM t");
    project.run("mark 2_a --reverted").ok();
    project.run("up").ok();
    assert_eq!(rows(&project), "a");
}

#[test]
fn naming_a_target_beside_a_second_one_still_checks_it() {
    let project = project(&[]);
    project.run("up --store h.jsonl").ok();
    let targets =
        |main| format!("--store h.jsonl --target b=sqlite://b.db --target main=sqlite://{main}");
    project.run(&format!("check {}", targets("empty.db"))).exits(4);
    project.run(&format!("rebind --yes {}", targets("app.db"))).ok().never_says("pending again");
    project.run(&format!("check {}", targets("app.db"))).ok();
}

#[test]
fn a_backup_from_before_a_rename_keeps_what_it_holds() {
    let project = project(&[]);
    project.run("up --store h.jsonl").ok();
    std::fs::copy(project.path("app.db"), project.path("backup.db")).unwrap();
    project.run("rebind --yes --store h.jsonl --target main=sqlite://app.db").ok();
    let restored = "--store h.jsonl --target main=sqlite://backup.db";
    project.run(&format!("rebind --yes {restored}")).ok();
    project.run(&format!("check {restored}")).ok();
}

#[test]
fn rebind_accounts_for_scripts() {
    let project = project(&[("2_mail.sh", "echo sent >> mail\n"), ("3_b.sql", &insert("b"))]);
    project.run("up --store h.jsonl").ok();
    project.remove("h.jsonl");
    project.run("rebind --yes --store h.jsonl").ok().says("2_mail will be in doubt");
    project.run("up --store h.jsonl").exits(4);
    project.run("resolve 2 --applied --store h.jsonl").ok();
    project.write("migrations/4_fill.sh", "true\n").run("up --store h.jsonl").ok();
    assert_eq!(project.read("mail"), "sent\n");
    project.remove("app.db");
    project.run("rebind --dry-run --store h.jsonl").ok().says("4_fill has no receipt");
}

#[test]
fn a_baseline_does_not_skip_later_tombstones() {
    let project = project(&[("3_b.sql", &insert("b"))]);
    let tombstones = "format = 1\n[[retired]]\nid = \"0_old\"\n[[retired]]\nid = \"2_fix\"\n";
    project.write("migrations/retired.toml", tombstones);
    project.run("mark --through 1 --applied").ok();
    project.run("up").exits(4).says("2_fix was retired");
}

#[test]
fn a_mark_needs_the_target_that_is_bound() {
    let project = project(&[("2_a.sql", &insert("a"))]);
    project.run("next --store h.jsonl").ok();
    project.remove("dunlin.toml");
    project.run("mark 2 --applied --store h.jsonl").exits(2);
    project.run("mark 1 --reverted --store h.jsonl").exits(2);
}

#[test]
fn a_rollback_goes_where_the_operation_was_applied() {
    let file = |on| format!("-- dunlin:target {on}\n{TABLE}\n-- dunlin:down\nDROP TABLE t;");
    let (project, flags) =
        (project(&[]), "--store h.jsonl --target a=sqlite://a.db --target b=sqlite://b.db");
    project.write("migrations/1_t.sql", file("a")).run(&format!("up {flags}")).ok();
    project.query("b.db", TABLE);
    project.write("migrations/1_t.sql", file("b")).run(&format!("repair {flags}")).ok();
    project.run(&format!("undo {flags}")).ok();
    assert_eq!((project.tables("a.db").len(), project.tables("b.db").len()), (0, 1));
}

#[test]
fn a_first_target_does_not_strand_the_default_log() {
    let project = Project::new();
    project.write("migrations/1_mail.sh", "echo sent >> mail\n").run("up").ok();
    project.run("up --target sqlite://app.db").exits(4).says("dunlin.jsonl");
    project.run("copy-log --to memory:").exits(2);
    project.run("copy-log --store mistyped.jsonl --to sqlite://app.db").exits(2);
    project.run("copy-log --to sqlite://app.db").ok();
    project.run("up --target sqlite://app.db").ok();
    assert_eq!(project.read("mail"), "sent\n");
}

#[test]
fn a_down_marker_that_is_nearly_right_is_refused() {
    for marker in ["-- dunlin down", "--dunlin-down", "/* dunlin:down */", "/** dunlin:down */"] {
        let project = project(&[("2_a.sql", &format!("{}{marker}\nDELETE FROM t;", insert("a")))]);
        project.run("up").exits(2).says("2_a.sql:2");
    }
}

#[test]
fn a_scratch_database_must_be_of_the_environments_kind() {
    let project = project(&[]);
    project
        .write("dunlin.toml", "[env.prod]\ntarget = \"sqlite://app.db\"\n")
        .run("up --env prod")
        .ok();
    let other = "squash --through 1 --scratch postgres://127.0.0.1:1/scratch";
    project.run(other).exits(2).says("the target is sqlite");
}

#[test]
fn a_quoted_secret_stays_hidden() {
    let project =
        project(&[("2_a.sql", "-- dunlin:variables\nSELECT 1 x ${db_password:literal};")]);
    for command in ["up --sql", "up", "log"] {
        project.run(&format!("{command} --var db_password=hun'ter22")).never_says("ter22");
    }
    project.run("log").ok().says("syntax error");
}

#[test]
fn a_deleted_file_does_not_run_again_under_a_new_name() {
    for delete in ["retire 2", "squash --through 3 --scratch sqlite://scratch.db"] {
        let project = project(&[("2_a.sql", &insert("a")), ("3_b.sql", &insert("b"))]);
        for command in ["up", delete, "up"] {
            project.run(command).ok();
        }
        project.write("migrations/2_again.sql", insert("a"));
        project.run("up").exits(4).says("2_again has the version and text of 2_a");
        assert_eq!(rows(&project), "ab");
        project.remove("migrations/2_again.sql");
        project.write("migrations/4_again.sql", insert("a"));
        project.run("up").ok().says("4_again has the same text as 2_a");
        assert_eq!(rows(&project), "aba");
    }
}

#[test]
fn a_mistyped_replaces_names_the_operation_that_is_missing() {
    for (name, typo) in [("2_row.sql", "30"), ("40_row.sql", "30_roww")] {
        let project = project(&[("30_row.sql", &insert("a"))]);
        project.run("up").ok();
        project.remove("migrations/30_row.sql");
        let renamed = |old| format!("-- dunlin:replaces {old}\n{}", insert("a"));
        project.write(&format!("migrations/{name}"), renamed(typo));
        project.run("up").exits(4).says("`dunlin:replaces 30_row`");
        project.write(&format!("migrations/{name}"), renamed("30_row")).run("up").ok();
        assert_eq!(rows(&project), "a");
    }
}

#[test]
fn resolving_a_repeating_operation_leaves_its_new_text_pending() {
    let project = project(&[("grants.sh", "# dunlin:repeat on-change\necho old >> out; exit 1")]);
    project.run("up").exits(1);
    project.write("migrations/grants.sh", "# dunlin:repeat on-change\necho new >> out");
    project.run("resolve grants --applied").ok();
    project.run("up").ok();
    assert_eq!(project.read("out"), "old\nnew\n");
}

#[test]
fn what_a_finished_rollback_removes_satisfies_no_dependency() {
    let text = "-- dunlin:tags late\nCREATE TABLE u (n int);\n-- dunlin:down\n\
                -- dunlin:no-transaction\nDROP TABLE u;\nDROP TABLE absent;";
    let project = project(&[("2_u.sql", text)]);
    project.run("up").ok();
    project.run("undo").exits(1);
    project.run("resolve 2 --retry").ok();
    project.query("app.db", "CREATE TABLE absent (n int)");
    project.write("migrations/3_z.sql", format!("-- dunlin:depends 2\n{}", insert("z")));
    project.run("up --skip-tag late").exits(2).says("3_z needs 2_u");
    assert_eq!(rows(&project), "");
}

#[test]
fn a_rollback_says_that_seeds_stay_applied() {
    let project = Project::sqlite().with_tables(&["1_t"]);
    project.write("seeds/1_rows.sql", "INSERT INTO t VALUES (1);").run("up").ok();
    project.run("redo").ok().never_says("seeds");
    project.run("seed").ok();
    project.run("redo").ok().says("`mark 1_rows --reverted --seeds`");
    project.run("mark 1_rows --reverted --seeds").ok();
    project.run("seed").ok();
    assert_eq!(project.query("app.db", "SELECT n || '' FROM t"), ["1"]);
}

#[test]
fn a_rollback_that_drops_something_says_that_repeating_operations_stay_applied() {
    let project = Project::sqlite().with_tables(&["1_t"]);
    let index = "-- dunlin:repeat on-change\nCREATE INDEX IF NOT EXISTS by_n ON t (n);";
    project.write("migrations/index.sql", index).run("up").ok();
    project.run("redo").ok().says("`mark index --reverted`");
    project.run("mark index --reverted").ok();
    project.run("up").ok().says("applied index");
}

#[test]
fn a_log_that_no_receipt_can_check_is_pointed_out() {
    let project = Project::new();
    project.write("dunlin.toml", "[env.prod]").write("migrations/1_mail.sh", "true");
    project.run("up --store memory:").ok().says("history is in memory");
    project.run("up").ok().says("a new log starts in file://[ROOT]/dunlin.jsonl");
    project.run("up").ok().never_says("new log");
    project.run("up --env prod").ok().says("may not be in prod");
}

#[test]
fn an_environment_with_no_database_of_its_own_is_not_taken_for_checked() {
    let project = project(&[("2_a.sql", &insert("a"))]).with_env("DATABASE_URL", "sqlite://app.db");
    project.write("dunlin.toml", "[env.prod]\nprotected = true\n").run("up").ok();
    project.run("retire 2").exits(4).says("[env.prod] names no database of its own");
    let alike = "target = \"${DATABASE_URL}\"";
    project
        .write("dunlin.toml", format!("[env.dev]\n{alike}\n[env.prod]\n{alike}\nprotected = true"));
    project.run("retire 2 --env dev").exits(4).says("[env.prod] names no database of its own");
    project.run("fresh --yes --env dev").ok();
    project.write("dunlin.toml", "[env.prod]\nprotected = true\n").run("retire 2 --env prod").ok();
}

#[test]
fn a_log_is_not_sealed_for_another_spelling_of_its_own_store() {
    let project = project(&[]).with_env("DUNLIN_STORE", "h.jsonl");
    project.write("dunlin.toml", "target = \"sqlite://app.db\"\n[env.prod]").run("up").ok();
    project.run("copy-log --to migrations/../h.jsonl").exits(2).says("already in");
    project.run("copy-log --to prod").exits(2).says("is an environment");
    project.run("check").ok();
}

#[test]
fn a_tenant_can_take_its_database_back() {
    let project = project(&[]).with_env("DUNLIN_STORE", "h.jsonl");
    project.write("dunlin.toml", "tenants = \"list\"");
    project.write("list", "a sqlite://app.db").run("up").ok();
    project.write("list", "b sqlite://app.db").run("mark --through 1 --applied --tenant b").ok();
    project.write("list", "a sqlite://app.db").write("migrations/2_a.sql", insert("a"));
    project.run("up --tenant a").exits(4).says("migrated by another log");
    project.run("mark --through 1 --applied --tenant a").ok().says("1_t");
    project.run("up --tenant a").ok();
    assert_eq!(rows(&project), "a");
}
