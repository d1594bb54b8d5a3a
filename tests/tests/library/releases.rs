//! Walks several environments through random releases, and watches the effects in each.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use dunlin::stores::MemoryStore;
use dunlin::survey::Survey;
use dunlin::{Down, Error, ErrorClass, ErrorKind, Goal, Migrator, Step, Tombstone, Up, op};
use fastrand::Rng;

/// What is in effect in one environment. Each original operation has one effect: its number.
type Effects = Arc<Mutex<BTreeSet<u32>>>;

#[derive(Clone, Debug)]
struct File {
    id: String,
    effects: Vec<u32>,
    replaces: Vec<String>,
    depends: Option<String>,
}

#[derive(Clone, Debug, Default)]
struct Release {
    files: Vec<File>,
    tombstones: Vec<Tombstone>,
}

#[derive(Default)]
struct Environment {
    store: MemoryStore,
    effects: Effects,
    /// Nobody remembers to check it before deleting.
    is_forgotten: bool,
    /// The effects that were retired in the release that began its log.
    excused: BTreeSet<u32>,
}

impl Release {
    fn on(&self, store: &MemoryStore) -> Migrator<Effects> {
        let mut builder =
            Migrator::builder(store.clone()).heartbeat_on(tokio::runtime::Handle::current());
        for file in &self.files {
            let (made, undone) = (file.effects.clone(), file.effects.clone());
            let mut operation = op(file.id.as_str())
                .checksum(&format!("{made:?}"))
                .up(async move |step: &mut Step<Effects>| {
                    let is_new = made.iter().all(|one| step.context().lock().unwrap().insert(*one));
                    Ok(is_new.then_some(()).ok_or("it ran twice")?)
                })
                .down(async move |step: &mut Step<Effects>| {
                    let was_in =
                        undone.iter().all(|one| step.context().lock().unwrap().remove(one));
                    Ok(was_in.then_some(()).ok_or("it was not in effect")?)
                });
            operation = file.replaces.iter().fold(operation, |op, id| op.replaces(id.as_str()));
            operation = file.depends.iter().fold(operation, |op, id| op.depends(id.as_str()));
            builder = builder.operation(operation);
        }
        self.tombstones
            .iter()
            .cloned()
            .fold(builder, |all, one| all.tombstone(one))
            .build()
            .unwrap()
    }

    fn effects(&self) -> BTreeSet<u32> {
        self.files.iter().flat_map(|file| file.effects.clone()).collect()
    }
}

#[derive(Default)]
struct World {
    releases: Vec<Release>,
    environments: Vec<Environment>,
    /// For each retired id, what it did.
    retired: BTreeMap<String, Vec<u32>>,
    counter: u32,
    story: Vec<String>,
    tally: BTreeMap<&'static str, usize>,
}

impl World {
    fn latest(&self) -> Release {
        self.releases.last().cloned().unwrap_or_default()
    }

    fn note(&mut self, what: &'static str, detail: impl std::fmt::Debug) {
        *self.tally.entry(what).or_default() += 1;
        self.story.push(format!("{what} {detail:?}"));
    }

    fn require(&self, holds: bool, what: impl std::fmt::Display) {
        assert!(holds, "{what}\n{}", self.story.join("\n"));
    }

    async fn act(&mut self, rng: &mut Rng) {
        let place = rng.usize(..self.environments.len());
        let newest = self.releases.len() - 1;
        let release = if rng.u8(..5) == 0 { rng.usize(..=newest) } else { newest };
        let file = rng.choice(self.latest().files);
        match (rng.u8(..14), file) {
            (0..=2, file) => self.add(file.filter(|_| rng.u8(..3) == 0)),
            (3, _) => self.run(place, release, Up::steps(rng.usize(1..3)).into()).await,
            (4, _) => self.run(place, release, Down::steps(rng.usize(1..3)).into()).await,
            (5, _) => self.run(place, release, Up::all().into()).await,
            (6..=8, _) => {
                for place in 0..self.environments.len() {
                    if !self.environments[place].is_forgotten {
                        self.run(place, newest, Up::all().into()).await;
                    }
                }
            }
            (9, Some(file)) => self.retire(&file).await,
            (10 | 11, Some(file)) => self.squash(&file).await,
            (12, Some(file)) => self.rename(&file, rng.bool()).await,
            _ => {
                let is_forgotten = rng.bool();
                self.environments.push(Environment { is_forgotten, ..Environment::default() });
                self.note("new environment, forgotten:", is_forgotten);
            }
        }
    }

    fn add(&mut self, dependency: Option<File>) {
        self.counter += 1;
        let (id, depends) = (format!("{}_op", self.counter), dependency.map(|file| file.id));
        let file = File { id, effects: vec![self.counter], replaces: Vec::new(), depends };
        self.note("add", &file);
        let mut release = self.latest();
        release.files.push(file);
        self.releases.push(release);
    }

    async fn run(&mut self, place: usize, number: usize, goal: Goal) {
        let is_whole = format!("{goal:?}") == format!("{:?}", Goal::from(Up::all()));
        self.note("run", (place, "release", number, "of", self.releases.len() - 1, &goal));
        let (release, environment) = (&self.releases[number], &mut self.environments[place]);
        let migrator = release.on(&environment.store);
        let before = environment.effects.lock().unwrap().clone();
        let is_new = migrator.log().await.unwrap().is_empty();
        let result = migrator.run(&environment.effects, goal).await;
        let retired = release.tombstones.iter().flat_map(|one| &self.retired[one.id.as_str()]);
        let retired: BTreeSet<u32> = retired.copied().collect();
        if is_new {
            environment.excused.clone_from(&retired);
        }
        let mut has = environment.effects.lock().unwrap().clone();
        match result {
            Ok(_) if is_whole => {
                has.extend(&environment.excused);
                let needs = &release.effects() | &retired;
                self.require(has.is_superset(&needs), format_args!("has {has:?}, needs {needs:?}"));
            }
            Ok(_) => {}
            Err(error) => {
                self.require(error.class() == ErrorClass::Decision, &error);
                self.require(has == before && !error.hints().is_empty(), &error);
                self.note("stop", error.kind().to_string());
            }
        }
    }

    async fn survey(&self, release: &Release) -> Survey {
        let mut survey = Survey::of(&release.on(&MemoryStore::new()));
        for environment in self.environments.iter().filter(|one| !one.is_forgotten) {
            survey.visit("checked", &release.on(&environment.store)).await;
        }
        survey
    }

    /// A deletion that was allowed must not stop an environment that was checked.
    async fn publish(&mut self, next: Release) {
        for (place, one) in
            self.environments.iter().enumerate().filter(|(_, one)| !one.is_forgotten)
        {
            if self.latest().on(&one.store).plan(Up::all()).await.is_ok() {
                let plan = next.on(&one.store).plan(Up::all()).await;
                self.require(plan.is_ok(), format_args!("{place} is stopped: {plan:?}"));
            }
        }
        self.releases.push(next);
    }

    async fn retire(&mut self, file: &File) {
        let mut release = self.latest();
        let Ok(tombstones) = self.survey(&release).await.retire([&file.id]) else { return };
        self.note("retire", &file.id);
        self.retired.insert(file.id.clone(), file.effects.clone());
        release.files.retain(|other| other.id != file.id);
        release.tombstones.extend(tombstones);
        self.publish(release).await;
    }

    async fn squash(&mut self, last: &File) {
        let mut release = self.latest();
        let Ok(squash) = release.on(&MemoryStore::new()).plan_squash(&last.id) else { return };
        if self.survey(&release).await.allows(&squash).is_err() {
            return;
        }
        let is_old = |file: &mut File| squash.operations().iter().any(|id| *id == file.id.as_str());
        let effects = release.files.extract_if(.., is_old).flat_map(|file| file.effects).collect();
        let replaces = squash.replaces().iter().map(ToString::to_string).collect();
        let file = File { id: self.new_name(last), effects, replaces, depends: None };
        self.note("squash", &file);
        release.files.insert(0, file);
        self.publish(release).await;
    }

    fn new_name(&self, file: &File) -> String {
        format!("{}_name{}", file.id.split('_').next().unwrap(), self.releases.len())
    }

    /// A replacement that is renamed keeps its list, and may or may not add its old name to it.
    async fn rename(&mut self, old: &File, names_itself: bool) {
        let mut release = self.latest();
        let id = self.new_name(old);
        for file in release.files.iter_mut().filter(|file| file.depends.as_ref() == Some(&old.id)) {
            file.depends = Some(id.clone());
        }
        let place = release.files.iter().position(|file| file.id == old.id).unwrap();
        release.files[place].id = id;
        if old.replaces.is_empty() {
            self.require_unannounced_rename_stops(&release, old).await;
        }
        if old.replaces.is_empty() || names_itself {
            release.files[place].replaces.push(old.id.clone());
        }
        self.note("rename", &release.files[place]);
        self.releases.push(release);
    }

    async fn require_unannounced_rename_stops(&self, release: &Release, old: &File) {
        for environment in &self.environments {
            let status = self.latest().on(&environment.store).status().await.unwrap();
            if status.problem.is_none() && status.get(&old.id).unwrap().applied_at.is_some() {
                let plan = release.on(&environment.store).plan(Up::all()).await;
                let kind = plan.as_ref().err().map(Error::kind);
                self.require(
                    matches!(
                        kind,
                        Some(ErrorKind::Renamed { .. } | ErrorKind::MaybeReplaced { .. })
                    ),
                    format_args!("{plan:?}"),
                );
            }
        }
    }
}

#[tokio::test(start_paused = true)]
async fn every_environment_ends_with_the_same_effects_or_stops_clearly() {
    let number = |name, usual| std::env::var(name).map_or(usual, |text| text.parse().unwrap());
    let first = number("DUNLIN_TEST_FIRST_SEED", 300);
    let mut tally = BTreeMap::new();
    for seed in first..first + number("DUNLIN_TEST_SEEDS", 30) {
        let mut rng = Rng::with_seed(seed);
        let mut world = World { tally, story: vec![format!("seed {seed}")], ..World::default() };
        let forgotten = Environment { is_forgotten: true, ..Environment::default() };
        world.environments = vec![Environment::default(), Environment::default(), forgotten];
        world.add(None);
        for _ in 0..35 {
            world.act(&mut rng).await;
        }
        for place in 0..world.environments.len() {
            world.run(place, world.releases.len() - 1, Up::all().into()).await;
        }
        tally = world.tally;
    }
    for what in ["retire", "squash", "rename", "stop"] {
        assert!(tally[what] >= 10, "too little was tried: {tally:?}");
    }
}
