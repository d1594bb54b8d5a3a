//! One seed's story: rounds of runners under faults, then calm.

use std::time::Duration;

use tokio::time::{sleep, timeout};

use super::network::{Fate, Process};
use super::store::SimulatedStore;
use super::target::SimulatedTarget;
use super::world::{Data, Flaw, LEASE, Tally, Truth, World};
use super::{operations, operator};
use crate::run::Purpose;
use crate::run::rule::OFF;
use crate::{Cancellation, Down, Entry, Error, ErrorKind, Goal, Id, Migrator, Up};

pub(super) struct Outcome {
    pub(super) violation: Option<String>,
    pub(super) trace: Vec<String>,
    pub(super) tally: Tally,
}

/// What a seed may restore from a backup.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Restores {
    Nothing,
    Target,
    Store,
}

pub(super) fn play(seed: u64, flaw: Option<Flaw>) -> Outcome {
    OFF.set(if let Some(Flaw::Without(rule)) = flaw { Some(rule) } else { None });
    // The executor's jitter.
    fastrand::seed(seed);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    let outcome = runtime.block_on(async {
        let world = World::new(seed, flaw);
        let result = timeout(Duration::from_secs(24 * 60 * 60), story(&world)).await;
        let mut truth = world.truth();
        match result {
            Ok(Ok(())) => {}
            Ok(Err(error)) => {
                truth.violate(format!("with no fault left, there is still an error: {error}"))
            }
            Err(_) => truth.violate("it never finishes".to_owned()),
        }
        Outcome {
            violation: truth.violation.take(),
            trace: std::mem::take(&mut truth.trace),
            tally: std::mem::take(&mut truth.tally),
        }
    });
    OFF.set(None);
    outcome
}

fn migrator(process: &Process, ids: &[Id], cancellation: &Cancellation) -> Migrator<Process> {
    Migrator::builder(SimulatedStore(process.clone()))
        .target(SimulatedTarget(process.clone()))
        .operations(operations::build(ids))
        .lease(LEASE)
        .grace(Duration::from_millis(300))
        .cancellation(cancellation)
        .heartbeat_on(tokio::runtime::Handle::current())
        .build()
        .unwrap()
}

async fn story(world: &World) -> Result<(), Error> {
    let restores = [Restores::Nothing, Restores::Nothing, Restores::Target, Restores::Store]
        [world.truth().random.usize(..4)];
    let ids = operations::choose(world, restores != Restores::Store);
    let calm = Process::new(world, 0);
    let attended = migrator(&calm, &ids, &Cancellation::new());
    let mut backups = Backups::default();
    let mut processes = 0;
    for _ in 0..4 {
        let runners = {
            let mut truth = world.truth();
            truth.trouble = [0.0, 0.01, 0.03, 0.08][truth.random.usize(..4)];
            truth.random.usize(1..=3)
        };
        let mut tasks = Vec::new();
        for _ in 0..runners {
            processes += 1;
            tasks.push(tokio::spawn(runner(Process::new(world, processes), ids.clone())));
        }
        while tasks.iter().any(|task| !task.is_finished()) {
            let pause = world.truth().millis(200);
            sleep(pause).await;
            disturb(&mut world.truth(), restores, &mut backups);
        }
        for task in tasks {
            task.await.unwrap();
        }
        if world.truth().chance(0.5) {
            operator::attend(world, &attended).await?;
        }
    }
    operator::attend(world, &attended).await?;
    attended.up(&calm).await?;
    operator::attend(world, &attended).await?;
    if !attended.status().await?.is_current() {
        world.truth().violate("the last run left something pending".to_owned());
    }
    Ok(())
}

#[derive(Default)]
struct Backups {
    target: Vec<Data>,
    store: Vec<Vec<Entry>>,
}

fn disturb(truth: &mut Truth, restores: Restores, backups: &mut Backups) {
    match (truth.random.u8(..100), restores) {
        (0..4, _) => {
            truth.happen("target crashes");
            truth.crash_target();
        }
        (4..6, _) if truth.lock.take().is_some() => {
            truth.happen("locks evicted");
            truth.upsets.push(None);
        }
        (6..40, Restores::Target) => backups.target.push(truth.data.clone()),
        (6..40, Restores::Store) => backups.store.push(truth.log.clone()),
        (40..44, Restores::Target) if !backups.target.is_empty() => {
            truth.on_disk = backups.target[recent(truth, backups.target.len())].clone();
            truth.crash_target();
            truth.live_sessions.clear();
            truth.happen("targets restored");
            truth.was_restored = true;
        }
        (40..44, Restores::Store) if !backups.store.is_empty() => {
            truth.log = backups.store[recent(truth, backups.store.len())].clone();
            truth.upsets.push(None);
            truth.happen("stores restored");
            truth.note(format!("the log has {} records", truth.log.len()));
            truth.was_restored = true;
        }
        _ => {}
    }
}

/// Backups that are only a little stale are the hardest to notice.
fn recent(truth: &mut Truth, count: usize) -> usize {
    if truth.chance(0.5) { count - 1 } else { truth.random.usize(..count) }
}

async fn runner(process: Process, ids: Vec<Id>) {
    let (delay, goal, fate, signal) = {
        let mut truth = process.world.truth();
        let steps = truth.random.usize(1..=ids.len());
        let goal: Goal = match truth.random.u8(..10) {
            0..5 => Up::all().into(),
            5 => Up::steps(steps).single_transaction().into(),
            6 | 7 => Down::steps(steps).into(),
            8 => Down::all().into(),
            _ => Goal::Redo(Down::steps(steps)),
        };
        let await_point = truth.random.usize(..120);
        let fate = match truth.random.u8(..4) {
            0 => Fate::Crash(await_point),
            1 => Fate::Freeze(await_point, LEASE / 2 + truth.millis(10_000)),
            _ => Fate::Spared,
        };
        let most_delay = if truth.chance(0.5) { 50 } else { 3000 };
        (truth.millis(most_delay), goal, fate, truth.chance(0.1).then(|| truth.millis(1500)))
    };
    sleep(delay).await;
    let cancellation = Cancellation::new();
    let migrator = migrator(&process, &ids, &cancellation);
    if let Some(after) = signal {
        tokio::spawn(async move {
            sleep(after).await;
            cancellation.cancel();
        });
    }
    let restores_before = process.world.truth().tally.get("stores restored").copied().unwrap_or(0);
    let upsets_before = process.world.truth().upsets.len();
    process.world.truth().note(format!(
        "process {} starts {}",
        process.number,
        Purpose::of(&goal).command()
    ));
    let Some(result) = process.live(fate, migrator.run(&process, goal)).await else { return };
    let mut truth = process.world.truth();
    let Err(error) = result else {
        return truth.note(format!("process {} succeeds", process.number));
    };
    let is_fair = match error.kind() {
        ErrorKind::LockLost => {
            truth.upsets[upsets_before..].iter().any(|by| *by != Some(process.number))
        }
        ErrorKind::Mismatch(_) => truth.was_restored,
        // A log that loses its end and gets it back, all within one read, does look damaged.
        ErrorKind::DamagedLog { .. } => {
            truth.tally.get("stores restored") > Some(&(restores_before + 1))
        }
        ErrorKind::NewerLog { .. } => false,
        _ => true,
    };
    truth.note(format!("process {} stops: {:?}", process.number, error.class()));
    if !is_fair {
        truth.violate(format!(
            "process {} stopped for no good reason: {}",
            process.number,
            error.kind()
        ));
    }
}
