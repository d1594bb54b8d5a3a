//! Seed data: operations with a log of their own, which wait for the migrations.

use std::fmt;
use std::sync::Arc;

use super::engine::Settings;
use super::{Builder, Engine};
use crate::plan::{Catalog, list};
use crate::{
    Error, Hint, Id, Migrator, Namespace, Naming, Operations, Origin, Plan, Policy, Report, Up,
    Warning, WarningKind,
};

const SEEDS: &str = "seeds";

impl Namespace {
    /// The log of this one's seeds: `seeds` for `default`, and `seeds:NAME` for any other.
    #[must_use]
    pub fn seeds(&self) -> Self {
        if *self == Self::default() { SEEDS.into() } else { format!("{SEEDS}:{self}").into() }
    }

    /// Whether this is the log of another's seeds.
    pub fn is_seeds(&self) -> bool {
        self.as_str().split(':').next() == Some(SEEDS)
    }
}

/// The seeds of a [`Migrator`], from [`Migrator::seeds`]. It is cheap to clone.
pub struct Seeds<C = ()> {
    migrations: Migrator<C>,
    seeds: Migrator<C>,
}

impl<C: Clone + Send + Sync + 'static> Migrator<C> {
    /// Seeds that share this migrator's store, targets, settings and hooks, and have a
    /// [log of their own](Namespace::seeds). It connects to nothing.
    ///
    /// # Errors
    ///
    /// As [`Builder::build`].
    pub fn seeds(&self, seeds: impl Into<Operations<C>>) -> Result<Seeds<C>, Error> {
        let alone = Builder::new(Arc::clone(self.store())).operations(seeds.into()).build()?;
        let seeds = Self {
            engine: self.engine.for_seeds(alone.engine.catalog)?,
            code: alone.code,
            hooks: Arc::clone(&self.hooks),
        };
        Ok(Seeds { migrations: self.clone(), seeds })
    }
}

impl<C> Seeds<C> {
    /// The seeds' own migrator, for their status, log and rollbacks. Unlike [`run`](Self::run),
    /// it does not look at the migrations.
    pub fn migrator(&self) -> &Migrator<C> {
        &self.seeds
    }

    /// The steps that [`run`](Self::run) would take now, or the error that would stop it. Read-only.
    pub async fn plan(&self, selection: Up) -> Result<Plan, Error> {
        self.require_migrated().await?;
        self.seeds.plan(selection).await
    }

    /// Fails while a migration is pending, or anything would stop an `up`. Read-only.
    pub async fn require_migrated(&self) -> Result<(), Error> {
        let engine = &self.migrations.engine;
        let pending = engine.check(&mut engine.journal(), &Up::all()).await?.pending;
        if pending.is_empty() {
            return Ok(());
        }
        Err(Error::usage(
            format!("no seed ran, because migrations are pending: {}", list(&pending)),
            Hint::run("apply them first", ["up"]),
        ))
    }

    /// As [`Migrator::reset`], but it also makes sure first that the seeds can run, and records
    /// their tombstones.
    pub async fn reset(&self, reason: Option<&str>) -> Result<(), Error> {
        self.migrations.engine.reset_with(&self.seeds.engine, reason).await
    }
}

impl<C: Clone + Send + Sync + 'static> Seeds<C> {
    /// Applies the pending seeds that `selection` covers, unless migrations are pending.
    pub async fn run(&self, context: &C, selection: Up) -> Result<Report, Error> {
        self.require_migrated().await?;
        self.seeds.run(context, selection).await
    }
}

impl Engine {
    pub(super) fn for_seeds(&self, catalog: Arc<Catalog>) -> Result<Self, Error> {
        if self.namespace.is_seeds() {
            return Err(Error::usage(
                format!("{} is a log of seeds, and this needs the migrations' log", self.namespace),
                "leave out --namespace, or name the migrations' one",
            ));
        }
        let namespace = self.namespace.seeds();
        super::refuse_bad_namespace(&namespace)?;
        let settings = Settings { naming: Naming::default(), ..Settings::clone(&self.settings) };
        let (store, targets) = (Arc::clone(&self.store), self.targets.clone());
        let tenant_of = self.tenant_of.as_ref().map(Namespace::seeds);
        Ok(Self { tenant_of, ..Self::new(store, namespace, targets, catalog, Arc::new(settings)) })
    }

    /// Stands for the seeds' log where the seeds themselves are not known.
    pub(super) fn without_seeds(&self) -> Result<Self, Error> {
        self.for_seeds(Arc::new(Catalog::new(Vec::new(), Vec::new(), Vec::new())?))
    }

    /// A rollback may drop seeds' rows, and nothing tells which. Trouble with their log stops nothing.
    pub(crate) async fn seeds_left_applied(&self) -> Option<Warning> {
        let mut journal = self.without_seeds().ok()?.journal();
        journal.catch_up().await.ok()?;
        let loaded = journal.state.applied.iter().filter(|seed| seed.origin != Origin::Skipped);
        let ids: Vec<Id> = loaded.map(|seed| seed.operation.id.clone()).collect();
        let message = format!(
            "seeds stay applied, even if this rollback drops their rows: {}; to load one again, \
             `mark {} --reverted --seeds`, or use `fresh --seed`",
            list(&ids),
            Hint::quote(ids.last()?.as_str()),
        );
        Some(Warning::new(WarningKind::Other, &ids, message))
    }
}

impl Settings {
    /// Another tool's table holds migrations, and says nothing about seeds.
    pub(super) fn fitted(self: Arc<Self>, namespace: &Namespace) -> Arc<Self> {
        if !namespace.is_seeds() {
            return self;
        }
        let mut settings = Arc::unwrap_or_clone(self);
        settings.policies.other_history = Policy::Allow;
        Arc::new(settings)
    }
}

impl<C> Clone for Seeds<C> {
    fn clone(&self) -> Self {
        Self { migrations: self.migrations.clone(), seeds: self.seeds.clone() }
    }
}

impl<C> fmt::Debug for Seeds<C> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Seeds").field(&self.seeds).finish()
    }
}
