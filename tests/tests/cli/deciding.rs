//! The ways out of a stopped state.

use crate::support::{Project, snapshot};

#[test]
fn a_step_in_doubt_stops_everything_until_it_is_resolved() {
    let project = Project::new();
    project.write("ops/1_call.sh", "echo calling; test -e ready");
    let flags = "--dir ops --namespace it's";
    snapshot!(project.run(&format!("up {flags}")), @r"
    --- stderr
    no target or store is named, so a new log starts in file://[ROOT]/dunlin.jsonl
    1_call | calling
    error: 1_call failed and is in doubt: ops/1_call.sh: the script failed (exit status: 1); its output ended with:
      calling
    hint: make sure that the process that ran it is dead, then look at what it did
    hint: if all of the operation is in effect: dunlin resolve 1_call --applied --dir ops --namespace 'it'\''s'
    hint: if none of it is: dunlin resolve 1_call --reverted --dir ops --namespace 'it'\''s'
    hint: to run it again from its last checkpoint, or from its start if it has none: dunlin resolve 1_call --retry --dir ops --namespace 'it'\''s'
    --- exit 1
    ");
    project.run(&format!("up {flags}")).exits(4);
    project.run(&format!("status {flags}")).ok().says("problem: 1_call is in doubt");
    assert_eq!(project.states(flags), ["1_call in-doubt"]);
    project.run(&format!("resolve 1 --retry --reason flaky {flags}")).ok();
    project.write("ready", "").run(&format!("up {flags}")).ok();
    project.run("log --namespace it's").ok().says("resolved 1_call as retry: flaky");
}

#[test]
fn an_edit_stops_the_run_until_it_is_repaired() {
    let project = Project::sqlite().with_tables(&["1_a"]);
    project.run("up").ok();
    project.write("migrations/1_a.sql", "CREATE TABLE a (n integer);");
    snapshot!(project.run("up"), @r"
    --- stderr
    error: changed after being applied (the checksum differs): 1_a
    hint: put the old text back, and make the change in a new operation
    hint: if the edit is harmless, accept it: dunlin repair 1_a
    --- exit 4
    ");
    assert_eq!(project.states(""), ["1_a changed"]);
    project.run("repair --reason spelling").ok().says("1_a");
    project.run("check").ok();
}

#[test]
fn mark_runs_nothing() {
    let project = Project::sqlite().with_tables(&["1_a", "2_b", "3_c"]);
    snapshot!(project.run("mark --through 2 --applied"), @r"
    recorded that 1_a is applied
    recorded that 2_b is applied
    --- exit 0
    ");
    project.run("mark 1 --reverted").ok();
    assert_eq!(project.states(""), ["1_a pending", "2_b applied", "3_c pending"]);
    assert!(project.tables("app.db").is_empty());
}

#[test]
fn rebind_shows_what_a_restore_lost_and_asks() {
    let project =
        Project::sqlite().with_tables(&["1_a", "2_b"]).with_env("DUNLIN_STORE", "h.jsonl");
    project.run("next").ok();
    let backup = std::fs::read(project.path("app.db")).unwrap();
    project.run("up").ok();
    project.write("app.db", backup).run("up").exits(4).says("dunlin rebind");
    snapshot!(project.run("rebind"), @r"
    --- stderr
    target sqlite: sqlite://[ROOT]/app.db
    history in file://[ROOT]/h.jsonl
    target sqlite is not where the log left it, so it was restored from a backup, or is an older copy
      2_b is not in the target, and will be pending again
    error: this needs confirmation, and there is no terminal: Record this in the log?
    hint: add --yes to confirm
    --- exit 2
    ");
    project.run("rebind --trust-log --dry-run").ok().says("stays as it is");
    project.run("rebind --yes").ok();
    project.run("up").ok().says("applied 2_b");
}

#[test]
fn a_waiter_sees_the_holder_and_unlock_fences_it_out() {
    let project = Project::new();
    project.write("migrations/1_wait.sh", "echo begun; exec sleep 600");
    let holder = project.spawn("up --lease 300ms --grace 100ms");
    holder.wait_for("begun");
    snapshot!(project.run("up --lock-timeout 200ms"), @r"
    --- stderr
    waiting for the lock, held by tester@[HOST] (pid [PID]) since [TIME]
    error: the lock was not won in time: it is held by tester@[HOST] (pid [PID]) since [TIME]
    hint: wait longer with --lock-timeout; a dead runner's lock frees itself
    hint: to take it from a runner that is stuck: dunlin unlock
    --- exit 5
    ");
    assert_eq!(project.states(""), ["1_wait running"]);
    project.run("unlock --dir nowhere").exits(2).says("Take the lock from tester@");
    project.run("unlock --dir nowhere --yes").ok().says("took the lock");
    holder.wait().exits(5);
    project.run("unlock").ok().says("nobody holds the lock");
}
