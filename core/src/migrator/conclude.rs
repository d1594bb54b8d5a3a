//! Works out what a target holds, when its receipt disagrees with the log. Pure.

use std::collections::{HashMap, HashSet};

use super::Engine;
use crate::log::{Applied, State, toggle};
use crate::receipt::{Mark, Phase};
use crate::{
    AnnouncedStep, Direction, Error, Event, Id, Kind, LoggedOperation, Origin, Receipt, Record,
    TargetName,
};

/// How the log has to change to agree with a target.
#[derive(Default)]
pub(super) struct Conclusion {
    pub(super) lost: Vec<Id>,
    pub(super) found: Vec<LoggedOperation>,
    pub(super) in_doubt: Vec<AnnouncedStep>,
}

fn on<'a>(state: &'a State, target: &'a TargetName) -> impl Iterator<Item = &'a Applied> {
    state.applied.iter().filter(move |applied| applied.operation.target.as_ref() == Some(target))
}

/// A target with no receipt holds nothing of this log's.
pub(super) fn emptied(now: &State, target: &TargetName) -> Conclusion {
    Conclusion {
        lost: on(now, target).map(|applied| applied.operation.id.clone()).collect(),
        ..Conclusion::default()
    }
}

/// A restored target holds what the log said that it did, when its receipt was last written.
pub(super) fn restored(
    records: &[Record],
    now: &State,
    target: &TargetName,
    mark: Option<Mark>,
) -> Result<Conclusion, Error> {
    let (then, interrupted) = state_at(records, target, mark)?;
    let absorbed = absorbed(records)?;
    let mut conclusion =
        Conclusion { in_doubt: interrupted.into_iter().collect(), ..Conclusion::default() };
    let mut kept: HashSet<&Id> = HashSet::new();
    for applied in on(now, target) {
        let operation = &applied.operation;
        let originals = absorbed
            .get(&operation.id)
            .filter(|_| applied.origin == Origin::Replaced)
            .map_or(&[][..], Vec::as_slice);
        let (here, elsewhere): (Vec<_>, Vec<_>) =
            originals.iter().partition(|original| original.target == operation.target);
        let is_same =
            |old: &Applied| old.at == applied.at || old.operation.checksum == operation.checksum;
        let is_whole = applied.origin == Origin::Replaced
            && here.iter().all(|original| then.applied.has(&original.id));
        if is_whole || then.applied.get(&operation.id).is_some_and(is_same) {
            kept.extend(operation.covers().chain([&operation.id]));
        } else {
            conclusion.lost.push(operation.id.clone());
            conclusion.found.extend(elsewhere.into_iter().cloned());
        }
    }
    conclusion.found.extend(
        on(&then, target)
            .map(|applied| &applied.operation)
            .filter(|held| !kept.contains(&held.id))
            .cloned(),
    );
    Ok(conclusion)
}

/// The state when the receipt said `mark`, and the step that may have been half done then.
fn state_at(
    records: &[Record],
    target: &TargetName,
    mark: Option<Mark>,
) -> Result<(State, Option<AnnouncedStep>), Error> {
    let mut state = State::default();
    let mut announced = None;
    for record in records {
        state.push(record)?;
        if mark.is_some_and(|mark| mark.position.seq == record.seq()) {
            announced = Some(state.clone());
        }
        if state.bound.get(target) == Some(&mark) {
            let half_done = state.unfinished.iter().find(|(_, attempt)| {
                attempt.is_partial
                    && attempt.target.as_ref() == Some(target)
                    && mark.is_some_and(|mark| mark.phase == Phase::Settled)
            });
            let step = half_done
                .and(announced.as_ref().zip(mark))
                .and_then(|(then, mark)| then.open.get(&mark.position));
            let interrupted = step.and_then(|open| doubted(&open.step));
            return Ok((state, interrupted));
        }
    }
    // The log never rested there: the backup was taken in the middle of a step or a stretch.
    let (Some(mut state), Some(mark)) = (announced, mark) else {
        return Ok((State::default(), None));
    };
    let is_done = |position: &crate::Position| {
        position.seq == mark.position.seq
            && (*position < mark.position
                || (*position == mark.position && mark.phase == Phase::Done))
    };
    let done: Vec<Event> = state
        .open
        .iter()
        .filter(|(position, _)| is_done(position))
        .map(|(position, open)| open.step.success(*position, None))
        .collect();
    state.suppose(&done)?;
    let interrupted = state.open.get(&mark.position).and_then(|open| doubted(&open.step));
    Ok((state, interrupted))
}

/// An idempotent `up` that broke off is simply pending. Anything else needs a look.
fn doubted(step: &AnnouncedStep) -> Option<AnnouncedStep> {
    let can_restart = step.kind == Kind::Idempotent && step.direction == Direction::Up;
    (!can_restart).then(|| AnnouncedStep::in_doubt(step.operation.clone(), step.direction))
}

/// The operations whose place each recorded replacement took.
fn absorbed(records: &[Record]) -> Result<HashMap<Id, Vec<LoggedOperation>>, Error> {
    let (mut state, mut absorbed) = (State::default(), HashMap::<Id, Vec<LoggedOperation>>::new());
    for record in records {
        if let Event::Replaced { operation } = record.event() {
            let direct = operation
                .covers()
                .filter_map(|id| state.applied.get(id))
                .filter(|applied| applied.origin != Origin::Skipped);
            let originals = direct.flat_map(|applied| match absorbed.get(&applied.operation.id) {
                Some(earlier) if applied.origin == Origin::Replaced => earlier.clone(),
                _ => vec![applied.operation.clone()],
            });
            let originals = originals.collect();
            absorbed.insert(operation.id.clone(), originals);
        }
        state.push(record)?;
    }
    Ok(absorbed)
}

/// The log lacks what the target has seen, but the receipt has a digest of the ids applied there.
/// If a run from the log as it is, or from nothing, would pass through that set, it is known.
pub(super) fn rebuilt(
    engine: &Engine,
    now: &State,
    target: &TargetName,
    receipt: &Receipt,
) -> Conclusion {
    let planner = engine.planner(now);
    let entries = &engine.catalog.entries;
    let is_here = |place: &usize| {
        let definition = &entries[*place].definition;
        definition.repeat.is_none()
            && planner.runs_here(&definition.environments)
            && engine.target_of(&entries[*place]).as_ref() == Some(target)
    };
    let all: Vec<usize> = (0..entries.len()).filter(is_here).collect();
    let pending: Vec<usize> =
        all.iter().copied().filter(|place| !planner.is_applied(*place)).collect();
    let operation = |place: &usize| LoggedOperation {
        target: Some(target.clone()),
        ..planner.apply(*place).operation
    };
    let doubt = |place: &usize| AnnouncedStep::in_doubt(operation(place), Direction::Up);
    let matching_prefix = |start: u128, places: &[usize]| {
        let later = places.iter().scan(start, |digest, place| {
            *digest = toggle(*digest, entries[*place].id());
            Some(*digest)
        });
        std::iter::once(start)
            .chain(later)
            .position(|digest| format!("{digest:x}") == receipt.holds)
    };
    let (held, next, lost) = if let Some(count) =
        matching_prefix(now.applied.holds(target), &pending)
    {
        (&pending[..count], pending.get(count), Vec::new())
    } else if let Some(count) = matching_prefix(0, &all) {
        let held: HashSet<&Id> = all[..count].iter().map(|place| entries[*place].id()).collect();
        (
            &all[..count],
            all.get(count),
            emptied(now, target).lost.into_iter().filter(|id| !held.contains(id)).collect(),
        )
    } else {
        return Conclusion {
            in_doubt: pending.iter().map(doubt).collect(),
            ..Conclusion::default()
        };
    };
    let was_busy = matches!(receipt.step, Some(Mark { phase: Phase::Started(_), .. }));
    Conclusion {
        lost,
        found: held.iter().filter(|place| !planner.is_applied(**place)).map(operation).collect(),
        // The step that had started may have been the next up, or the rollback of the last.
        in_doubt: if was_busy {
            next.into_iter().chain(held.last().filter(|_| next.is_none())).map(doubt).collect()
        } else {
            Vec::new()
        },
    }
}
