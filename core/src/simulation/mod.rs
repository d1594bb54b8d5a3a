//! A deterministic simulation of the real executor, on a virtual clock.
//!
//! Each seed builds a set of operations of every kind, and lets several runners pursue random goals
//! while processes crash and freeze, messages are lost and delayed, and servers lose data. See
//! `docs/guarantees.md` for how to run more seeds, or replay one.

mod network;
mod operations;
mod operator;
mod scenario;
mod store;
mod target;
mod world;

use std::ops::Range;

use crate::run::Rule;
use world::Flaw;

/// A number, or a range such as `0..2000`.
const SEEDS_VARIABLE: &str = "DUNLIN_SEEDS";

fn seeds() -> Range<u64> {
    let Ok(text) = std::env::var(SEEDS_VARIABLE) else { return 0..40 };
    match text.split_once("..") {
        Some((from, to)) => from.parse().unwrap()..to.parse().unwrap(),
        None => text.parse().map(|seed| seed..seed + 1).unwrap(),
    }
}

#[test]
fn no_effect_is_doubled_or_lost() {
    let mut tally = world::Tally::new();
    for seed in seeds() {
        let outcome = scenario::play(seed, None);
        if let Some(violation) = outcome.violation {
            panic!(
                "{}\n\nseed {seed}: {violation}\nreplay with {SEEDS_VARIABLE}={seed}",
                outcome.trace.join("\n")
            );
        }
        outcome
            .tally
            .into_iter()
            .for_each(|(what, count)| *tally.entry(what).or_default() += count);
    }
    println!("seeds {:?}: {tally:#?}", seeds());
    assert!(tally["outcomes logged"] > 0);
}

#[test]
fn a_seed_replays_exactly() {
    for seed in 0..3 {
        assert_eq!(scenario::play(seed, None).trace, scenario::play(seed, None).trace);
    }
}

#[test]
#[ignore = "slow unless optimised; scripts/simulate runs it"]
fn every_rule_is_needed() {
    let rules = [
        Rule::ConditionalAppend,
        Rule::ReadBack,
        Rule::PlanUnderLock,
        Rule::Claim,
        Rule::NewRun,
        Rule::Compare,
        Rule::StillLog,
        Rule::Settle,
        Rule::Flush,
        Rule::MarkStarted,
        Rule::CheckpointReceipt,
    ];
    let flaws = rules
        .map(Flaw::Without)
        .into_iter()
        .chain([Flaw::ComparesOwnerOnly, Flaw::ComparesPositionOnly]);
    let mut unnoticed = Vec::new();
    for flaw in flaws {
        match (0..5000).find_map(|seed| Some((seed, scenario::play(seed, Some(flaw)).violation?))) {
            Some((seed, violation)) => {
                println!("{flaw:?}: seed {seed}: {}", violation.lines().next().unwrap())
            }
            None => unnoticed.push(flaw),
        }
    }
    assert!(unnoticed.is_empty(), "the simulation does not notice {unnoticed:?}");
}
