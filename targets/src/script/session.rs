//! Starts a program, follows it and stops it.

use std::any::Any;
use std::io;
use std::process::{ExitStatus, Stdio};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use dunlin_core::driver::{Interrupt, Job, Part, Session, Urgency};
use dunlin_core::{Fault, FaultKind};
use tokio::process::{Child, Command};
use tokio::sync::watch;
use tokio::time::{Instant, sleep, timeout_at};

use super::ScriptTarget;
use super::output::{CHUNK_BYTES, Transcript};
use super::program::Program;

pub(super) struct ScriptSession {
    target: ScriptTarget,
    requests: StopRequests,
}

impl ScriptSession {
    pub(super) fn new(target: ScriptTarget) -> Self {
        Self { target, requests: StopRequests(watch::Sender::new(Urgency::Ask)) }
    }
}

#[derive(Clone)]
struct StopRequests(watch::Sender<Urgency>);

#[async_trait]
impl Interrupt for StopRequests {
    async fn interrupt(&self, urgency: Urgency) {
        self.0.send_replace(urgency);
    }
}

#[async_trait]
impl Session for ScriptSession {
    fn connection(&mut self) -> &mut (dyn Any + Send) {
        &mut self.target
    }

    async fn run_part(&mut self, job: &Job<'_>, _part: &Part) -> Result<(), Fault> {
        let requests = self.requests.0.subscribe();
        let Some(program) = Program::of(job.text)? else { return Ok(()) };
        let (mut command, _copy) = program.command().map_err(|error| {
            let message = format!("cannot write the script to a temporary folder: {error}");
            Fault::new(FaultKind::NotStarted, message)
                .with_hint("set TMPDIR to a folder that can be written")
        })?;
        self.target.set_environment(&mut command, job)?;
        let mut group = ProcessGroup::spawn(&mut command).await.map_err(|error| {
            let message = format!("cannot start {}: {error}", program.executable());
            Fault::new(FaultKind::NotStarted, message)
                .with_hint("check that this is installed and may be run")
        })?;

        let mut transcript = Transcript::new(
            &mut group.leader,
            Arc::clone(&job.output),
            self.target.secret_variables(),
        );
        let ending = group.follow(&mut transcript, requests).await;
        drain(&mut transcript).await;
        let tail = transcript.finish();
        let summary = match ending {
            Ok(Ending::Exited(status)) if status.success() => return Ok(()),
            Ok(Ending::Exited(status)) => format!("the script failed ({status})"),
            Ok(Ending::Stopped(status)) => format!("the script was told to stop ({status})"),
            Err(error) => format!("cannot wait for the script: {error}"),
        };
        Err(Fault::failed(match tail.trim_end() {
            "" => summary,
            tail => format!("{summary}; its output ended with:\n{tail}"),
        }))
    }

    fn interrupter(&self) -> Option<Arc<dyn Interrupt>> {
        Some(Arc::new(self.requests.clone()))
    }
}

/// Reads what is left in the pipes, which a child in the background may hold open or keep filling.
async fn drain(transcript: &mut Transcript) {
    const PIPE_BYTES: usize = 1024 * 1024;
    let deadline = Instant::now() + Duration::from_millis(250);
    let mut late_reads = 0;
    while transcript.is_open() && late_reads < PIPE_BYTES / CHUNK_BYTES {
        if timeout_at(deadline, transcript.read()).await.is_err() {
            break;
        }
        late_reads += usize::from(Instant::now() > deadline);
    }
}

enum Ending {
    Exited(ExitStatus),
    /// Even status 0 proves nothing: a script that cleans up on SIGTERM often ends with it.
    Stopped(ExitStatus),
}

/// A program and its children, which are killed if this is dropped before the program ends.
struct ProcessGroup {
    leader: Child,
    /// `None` once the group is to be left alone.
    id: Option<u32>,
}

impl ProcessGroup {
    async fn spawn(command: &mut Command) -> io::Result<Self> {
        command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        #[cfg(unix)]
        command.process_group(0);
        // A process that another thread was starting while the copy was written holds it briefly.
        let mut attempts = 0..100;
        loop {
            match command.spawn() {
                Err(error)
                    if error.kind() == io::ErrorKind::ExecutableFileBusy
                        && attempts.next().is_some() =>
                {
                    sleep(Duration::from_millis(10)).await;
                }
                started => return started.map(|leader| Self { id: leader.id(), leader }),
            }
        }
    }

    async fn follow(
        &mut self,
        transcript: &mut Transcript,
        mut requests: watch::Receiver<Urgency>,
    ) -> io::Result<Ending> {
        let (mut exit, mut request) = (None, None);
        loop {
            tokio::select! {
                biased;
                status = self.leader.wait(), if exit.is_none() => exit = Some(status?),
                Ok(()) = requests.changed() => {
                    let urgency = *requests.borrow_and_update();
                    self.signal(urgency);
                    request = Some(urgency);
                }
                () = transcript.read() => {}
            }
            let Some(status) = exit else { continue };
            let ending = match request {
                None => Ending::Exited(status),
                // Its children are still cleaning up.
                Some(Urgency::Ask) if transcript.is_open() => continue,
                Some(_) => {
                    self.signal(Urgency::Force);
                    Ending::Stopped(status)
                }
            };
            self.id = None;
            return Ok(ending);
        }
    }

    #[cfg(unix)]
    fn signal(&mut self, urgency: Urgency) {
        use rustix::process::{Pid, Signal, kill_process_group};

        let Some(group) = self.id.and_then(|id| Pid::from_raw(id.try_into().ok()?)) else { return };
        let signal = if urgency == Urgency::Ask { Signal::TERM } else { Signal::KILL };
        // These fail only when nobody is left. A program that tried to read the terminal is
        // suspended, and sees no SIGTERM until it is continued.
        let _ = kill_process_group(group, signal);
        let _ = kill_process_group(group, Signal::CONT);
    }

    #[cfg(not(unix))]
    fn signal(&mut self, urgency: Urgency) {
        if self.id.is_some() && urgency == Urgency::Force {
            let _ = self.leader.start_kill();
        }
    }
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        self.signal(Urgency::Force);
    }
}
