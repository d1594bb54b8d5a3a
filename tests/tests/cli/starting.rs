//! `init`, `new`, help and completions.

use crate::support::{Project, snapshot};

#[test]
fn init_leaves_a_project_that_works() {
    let project = Project::new();
    snapshot!(project.run("init"), @r"
    created dunlin.toml
    created migrations
    created migrations/0001_create_notes.sql
    created .gitignore
    --- stderr
    hint: apply the first operation: dunlin up
    --- exit 0
    ");
    project.run("up").ok();
    assert_eq!(project.tables("app.db"), ["notes"]);
    project.run("undo").ok();
    project.run("init").ok().says("nothing was changed");
}

#[test]
fn init_keeps_what_is_there() {
    let project = Project::new().with_tables(&["1_people"]);
    project.write(".gitignore", "/target");
    project.run("init").ok();
    assert_eq!(project.list("migrations"), ["1_people.sql"]);
    let ignored = project.read(".gitignore");
    for line in ["/target", "app.db", "*.db.lock*", "*.jsonl.lock*"] {
        assert!(ignored.lines().any(|ignored| ignored == line), "{ignored}");
    }
    project.write("dunlin.toml", "# mine").run("init").ok();
    assert_eq!(project.read("dunlin.toml"), "# mine");
}

#[test]
fn init_writes_no_password_and_no_example_for_a_real_database() {
    let project = Project::new();
    project.run("init --target postgres://app:hunter2@127.0.0.1/shop").ok().never_says("hunter2");
    assert!(project.read("dunlin.toml").contains("\"postgres://app@127.0.0.1/shop\""));
    assert!(project.list("migrations").is_empty());
}

#[test]
fn new_continues_the_numbering_in_any_kind() {
    let project = Project::sqlite().with_tables(&["0001_people"]);
    for command in ["new add pets", "new keys --kind redis", "new reindex --rust"] {
        project.run(command).ok();
    }
    let expected = ["0001_people.sql", "0002_add_pets.sql", "0003_keys.redis", "0004_reindex.rs"];
    assert_eq!(project.list("migrations"), expected);
}

#[test]
fn every_command_has_an_example_and_shows_no_environment() {
    let project = Project::new().with_env("DATABASE_URL", "postgres://app:hunter2@127.0.0.1/shop");
    let help = project.run("--help").ok().never_says("127.0.0.1").stdout;
    let lines = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands = lines.map_while(|line| line.split_whitespace().next());
    let commands: Vec<_> = commands.filter(|command| *command != "help").collect();
    assert!(commands.contains(&"copy-log"), "{help}");
    for command in commands {
        let help = project.run_args(&[command, "--help"]).ok().never_says("127.0.0.1");
        help.says("Example").says(&format!("  dunlin {command}"));
    }
}

#[test]
fn bash_completes_commands_and_flags() {
    let project = Project::new();
    project.write("complete.bash", project.run("completions bash").ok().stdout);
    let script = "source complete.bash; COMP_WORDS=(dunlin up --single); COMP_CWORD=2; \
                  _dunlin dunlin --single up; echo $COMPREPLY";
    let completed = project.start(project.program("bash", &["-c", script])).wait().ok();
    assert_eq!(completed.stdout, "--single-transaction\n");
}

#[test]
#[ignore = "needs fish"]
fn fish_completes_commands_and_flags() {
    let project = Project::new();
    project.write("complete.fish", project.run("completions fish").ok().stdout);
    let script = "source complete.fish; complete --do-complete 'dunlin up --single'";
    let mut fish = project.program("fish", &["--no-config", "-c", script]);
    fish.env("HOME", project.root());
    project.start(fish).wait().ok().says("--single-transaction");
}

#[test]
#[ignore = "needs zsh"]
fn zsh_completes_commands_and_flags() {
    let project = Project::new();
    project.write("_dunlin", project.run("completions zsh").ok().stdout);
    // Only a shell on a terminal completes anything.
    let script = r#"
        zmodload zsh/zpty; zpty shell zsh -f -i
        zpty -w shell 'autoload compinit; compinit -u -D; source ./_dunlin'
        zpty -w shell 'dunlin() { print -r -- "$@" >typed; exit }'
        zpty -w shell $'dunlin up --single\t'
        zpty -r shell >/dev/null"#;
    project.start(project.program("zsh", &["-f", "-c", script])).wait();
    assert_eq!(project.read("typed"), "up --single-transaction\n");
}

#[test]
fn another_tools_command_points_to_ours() {
    let project = Project::new();
    project.run("migrate").exits(2).says("dunlin up --help");
    project.run("create people").exits(2).says("dunlin new --help").never_says("retire");
}

#[test]
fn a_subfolder_is_told_of_the_settings_above_it() {
    let project = Project::sqlite();
    project.run("status").ok().never_says("is not used");
    let mut status = project.command(&["status"]);
    status.current_dir(project.path("migrations"));
    project.start(status).wait().exits(2).says("dunlin.toml is not used");
}
