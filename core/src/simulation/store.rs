//! The simulated store, which also checks each record against what the target has on disk.

use std::time::Duration;

use async_trait::async_trait;
use tokio::time::Instant;

use super::network::Process;
use super::operations::is_atomic;
use super::world::Truth;
use crate::{Entry, Event, Fault, Head, Holder, Namespace, Record, Store};

pub(super) struct SimulatedStore(pub(super) Process);

impl SimulatedStore {
    async fn ask<T: Send + 'static>(
        &self,
        serve: impl FnOnce(&mut Truth) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Fault> {
        let world = self.0.world.clone();
        self.0.call(async move { serve(&mut world.truth()) }).await
    }
}

fn holds(truth: &Truth, token: &str) -> bool {
    truth.lock.as_ref().is_some_and(|(holder, _)| holder.token == token)
}

fn live_holder(truth: &Truth) -> Option<Holder> {
    truth.lock.clone().filter(|(_, expiry)| *expiry > Instant::now()).map(|(holder, _)| holder)
}

fn witness(truth: &mut Truth, entry: &Entry, process: usize) {
    let record = Record::open(entry.clone()).unwrap();
    let kind = entry
        .json()
        .split("\"kind\":\"")
        .nth(1)
        .and_then(|rest| rest.split('"').next())
        .unwrap_or_default();
    let mut about = String::new();
    match record.event() {
        Event::Announced { steps } => {
            for step in steps {
                about += &format!(" {}:{}", step.direction, step.operation.id);
                truth.last_announced.insert(step.operation.id.clone(), step.direction);
            }
        }
        Event::Up(step) | Event::Down(step) => {
            about = format!(" {} at {}", step.id, step.position);
            truth.count("outcomes logged");
            if step.started.is_none() {
                truth.count("outcomes recovered from a receipt");
            }
            let claimed = truth.logged_changes.entry(step.id.clone()).or_default();
            *claimed += 1;
            if is_atomic(&step.id)
                && !truth.was_restored
                && *claimed > truth.on_disk.changes.get(&step.id).copied().unwrap_or(0)
            {
                truth.violate(format!(
                    "the log claims a step of {} that is not on the target's disk",
                    step.id
                ));
            }
        }
        Event::Failed { id, effects, .. } => about = format!(" {id} {effects:?}"),
        Event::Rebound(rebound) => {
            about = format!(
                " lost {:?} found {:?}",
                rebound.lost,
                rebound.found.iter().map(|found| &found.id).collect::<Vec<_>>()
            );
        }
        _ => {}
    }
    truth.note(format!("process {process} appends {} {kind}{about}", record.seq()));
}

#[async_trait]
impl Store for SimulatedStore {
    async fn read(&self, _: &Namespace, from: u64, limit: usize) -> Result<Vec<Entry>, Fault> {
        self.ask(move |truth| {
            Ok(truth.log.iter().skip(from as usize - 1).take(limit.min(50)).cloned().collect())
        })
        .await
    }

    async fn last(&self, _: &Namespace) -> Result<Option<Entry>, Fault> {
        self.ask(|truth| Ok(truth.log.last().cloned())).await
    }

    async fn append(
        &self,
        _: &Namespace,
        after: Option<&Head>,
        entries: &[Entry],
    ) -> Result<(), Fault> {
        let (after, entries, process) = (after.cloned(), entries.to_vec(), self.0.number);
        self.ask(move |truth| {
            if truth.log.last().map(Entry::head) != after.as_ref() {
                return Err(Fault::conflict());
            }
            entries.iter().for_each(|entry| witness(truth, entry, process));
            truth.log.extend(entries);
            truth.upsets.push(Some(process));
            Ok(())
        })
        .await
    }

    async fn try_lock(
        &self,
        _: &Namespace,
        holder: &Holder,
        lease: Duration,
    ) -> Result<bool, Fault> {
        let holder = holder.clone();
        self.ask(move |truth| {
            let is_own = holds(truth, &holder.token);
            let is_won = is_own || live_holder(truth).is_none();
            if is_won && truth.lock.replace((holder, Instant::now() + lease)).is_some() && !is_own {
                truth.happen("leases taken over");
                truth.upsets.push(None);
            }
            Ok(is_won)
        })
        .await
    }

    async fn renew(&self, _: &Namespace, token: &str, lease: Duration) -> Result<bool, Fault> {
        let token = token.to_owned();
        self.ask(move |truth| {
            let own = truth.lock.as_mut().filter(|(holder, _)| holder.token == token);
            Ok(own.map(|(_, expiry)| *expiry = Instant::now() + lease).is_some())
        })
        .await
    }

    async fn unlock(&self, _: &Namespace, token: &str) -> Result<bool, Fault> {
        let token = token.to_owned();
        self.ask(move |truth| Ok(truth.lock.take_if(|(holder, _)| holder.token == token).is_some()))
            .await
    }

    async fn holder(&self, _: &Namespace) -> Result<Option<Holder>, Fault> {
        self.ask(|truth| Ok(live_holder(truth))).await
    }

    async fn namespaces(&self) -> Result<Vec<Namespace>, Fault> {
        self.ask(|truth| Ok(truth.log.first().map(|_| Namespace::default()).into_iter().collect()))
            .await
    }
}
