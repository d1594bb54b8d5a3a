//! What a terminal gets that a pipe does not.

use crate::support::{Outcome, Project};

/// Runs its arguments on a pseudo-terminal of 100 columns, and types `$ANSWER` at a question.
const ON_A_TERMINAL: &str = "
import fcntl, os, pty, struct, sys, termios
pid, terminal = pty.fork()
if pid == 0:
    fcntl.ioctl(0, termios.TIOCSWINSZ, struct.pack('4H', 24, 100, 0, 0))
    os.execv(sys.argv[1], sys.argv[1:])
shown = b''
try:
    while chunk := os.read(terminal, 4096):
        shown += chunk
        if b'[y/N]' in shown and 'ANSWER' in os.environ:
            os.write(terminal, os.environ.pop('ANSWER').encode() + b'\\n')
        if b'0/1' in shown and b'up 1_wait' in shown:
            open('go', 'w').close()
except OSError:
    pass
sys.stdout.buffer.write(shown)
sys.exit(os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
";

fn run(project: &Project, line: &str, variables: &[(&str, &str)]) -> Outcome {
    let start = ["-c", ON_A_TERMINAL, env!("CARGO_BIN_EXE_dunlin-under-test")];
    let arguments: Vec<_> = start.into_iter().chain(line.split(' ')).collect();
    let mut command = project.program("python3", &arguments);
    command.env("TERM", "xterm").envs(variables.iter().copied());
    project.start(command).wait()
}

#[test]
#[ignore = "needs Python"]
fn tables_are_aligned_and_coloured_unless_that_is_turned_off() {
    let project = Project::sqlite().with_tables(&["1_a", "2_much_longer"]);
    project.run("next").ok();
    run(&project, "status", &[]).ok().says("\x1b[32m");
    let plain = run(&project, "status", &[("NO_COLOR", "1")]).ok().never_says("\x1b[");
    plain.says("State    Operation      Applied").says("applied  1_a            20");
}

#[test]
#[ignore = "needs Python"]
fn the_bar_names_the_running_step() {
    let project = Project::sqlite();
    project.write("migrations/1_wait.sh", "until [ -e go ]; do sleep 0.05; done");
    run(&project, "up --step-timeout 60s", &[("NO_COLOR", "1")]).ok().says("0/1").says("up 1_wait");
}

#[test]
#[ignore = "needs Python"]
fn a_question_takes_only_yes_for_an_answer() {
    let project = Project::sqlite().with_tables(&["1_a"]);
    project.run("up").ok();
    run(&project, "down --all", &[("ANSWER", "")]).exits(1).says("not confirmed");
    assert_eq!(project.tables("app.db"), ["a"]);
    run(&project, "down --all", &[("ANSWER", "y")]).ok();
    assert!(project.tables("app.db").is_empty());
}
