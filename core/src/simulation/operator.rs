//! The person who is called when a run stops, and who can look at what is really there.

use std::time::Duration;

use tokio::time::sleep;

use super::operations::{cells, is_atomic, is_idempotent, is_on_target};
use super::world::{LEASE, Truth, World};
use crate::{
    Belief, Direction, Doubt, Error, ErrorKind, Id, Migrator, OperationState, Resolution, Ruling,
    Status,
};

use super::network::Process;

/// Waits until nothing is on its way, puts right whatever needs a person, and checks the result.
pub(super) async fn attend(world: &World, migrator: &Migrator<Process>) -> Result<(), Error> {
    world.truth().trouble = 0.0;
    while world.truth().in_flight > 0 {
        sleep(Duration::from_secs(1)).await;
    }
    sleep(LEASE * 3).await;
    world.truth().crash_target();
    for _ in 0..100 {
        let status = migrator.status().await?;
        let Some(problem) = &status.problem else {
            compare_with_truth(&mut world.truth(), &status);
            return Ok(());
        };
        let was_restored = world.truth().was_restored;
        match problem.kind() {
            ErrorKind::InDoubt(doubts) => {
                let ruling = look_into(&mut world.truth(), &doubts[0]);
                migrator.decide(&ruling, None).await?;
            }
            ErrorKind::Mismatch(mismatch) if was_restored => {
                world.truth().count("rebinds");
                world.truth().note(format!("the operator rebinds: {mismatch}"));
                migrator.rebind(&migrator.plan_rebind(Belief::Target).await?, None).await?;
            }
            other => {
                world.truth().violate(format!("a run would stop for no good reason: {other}"));
                return Ok(());
            }
        }
    }
    world.truth().violate("the operator cannot get things going".to_owned());
    Ok(())
}

fn set_by_hand(truth: &mut Truth, id: &Id, is_set: impl Fn(usize) -> bool) {
    let data = if is_on_target(id) { &mut truth.data } else { &mut truth.elsewhere };
    (0..cells(id)).for_each(|cell| _ = data.set(id, cell, is_set(cell)));
    truth.sync();
}

fn look_into(truth: &mut Truth, doubt: &Doubt) -> Ruling {
    let id = &doubt.id;
    if (is_atomic(id) || is_idempotent(id)) && !truth.was_restored {
        truth.violate(format!("{id} is in doubt, though it needs no person"));
    }
    let resolution =
        [Resolution::Applied, Resolution::Reverted, Resolution::Retry][truth.random.usize(..3)];
    let digit = |progress: &String| progress.chars().find_map(|c| c.to_digit(10));
    let finished = doubt.progress.as_ref().and_then(digit).unwrap_or(0) as usize;
    match resolution {
        Resolution::Retry => {
            set_by_hand(truth, id, |cell| (cell < finished) == (doubt.direction == Direction::Up))
        }
        _ => set_by_hand(truth, id, |_| resolution == Resolution::Applied),
    }
    truth.count("steps resolved");
    truth.note(format!("the operator resolves {id} as {resolution}"));
    Ruling::Resolve(id.to_string(), resolution)
}

fn compare_with_truth(truth: &mut Truth, status: &Status) {
    for operation in &status.operations {
        let id = &operation.id;
        let data = if is_on_target(id) { &truth.on_disk } else { &truth.elsewhere };
        let set = (0..cells(id)).filter(|cell| data.cells.contains(&(id.clone(), *cell))).count();
        let is_true = match operation.state {
            OperationState::Applied => set == cells(id),
            OperationState::Pending => set == 0 || (is_idempotent(id) && truth.was_restored),
            OperationState::Failed => set == 0 || !is_atomic(id) || truth.was_restored,
            _ => false,
        };
        if !is_true {
            truth.violate(format!(
                "{id} is {}, with {set} of its {} effects there",
                operation.state,
                cells(id)
            ));
        }
    }
}
