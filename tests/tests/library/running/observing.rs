//! Hooks and observers.

use dunlin::stores::MemoryStore;
use dunlin::{
    BoxError, Error, ErrorKind, Hooks, Migrator, Namespace, Notice, OperationState, Plan,
    PlannedStep, Report, Step, StepReport, async_trait, op,
};

use super::{Database, Notes, noting, sql, state};

/// Notes every call, and refuses at the one that it names.
struct Refusing(&'static str);

impl Refusing {
    fn pass(&self, notes: &Notes, call: String) -> Result<(), BoxError> {
        notes.add(&call);
        if call == self.0 { Err("not on a Friday".into()) } else { Ok(()) }
    }
}

#[async_trait]
impl Hooks<Notes> for Refusing {
    async fn before_run(&self, notes: &Notes, plan: &Plan) -> Result<(), BoxError> {
        self.pass(notes, format!("before {} steps", plan.steps().len()))
    }

    async fn before_step(&self, notes: &Notes, step: &PlannedStep) -> Result<(), BoxError> {
        self.pass(notes, format!("before {}", step.id()))
    }

    async fn after_step(&self, notes: &Notes, step: &StepReport) {
        notes.add(format!("after {}", step.id));
    }

    async fn after_run(&self, notes: &Notes, report: &Report) {
        notes.add(format!("after {} steps", report.steps.len()));
    }

    async fn on_failure(&self, notes: &Notes, error: &Error) {
        notes.add(format!("failed after {}", error.finished().len()));
    }
}

#[tokio::test]
async fn hooks_surround_a_run_and_each_step_and_can_refuse() {
    let database = Database::sqlite();
    let run = async |refused| {
        let builder = database.builder().operation(sql("2_sql", "SELECT 1"));
        let migrator =
            builder.operation(noting("3_rust")).hooks(Refusing(refused)).build().unwrap();
        let notes = Notes::default();
        let result = migrator.up(&notes).await;
        if let Err(error) = &result {
            assert!(matches!(error.kind(), ErrorKind::Refused { .. }), "{error}");
            assert_eq!(state(&migrator, "2_sql").await, OperationState::Pending);
        }
        assert_eq!(migrator.holder().await.unwrap(), None);
        notes.all().join(", ")
    };
    assert_eq!(run("before 3 steps").await, "before 3 steps, failed after 0");
    assert_eq!(
        run("before 2_sql").await,
        "before 3 steps, before 1_effects, after 1_effects, before 2_sql, failed after 1"
    );
    assert_eq!(
        run("").await,
        "before 2 steps, before 2_sql, after 2_sql, before 3_rust, 3_rust, after 3_rust, after 2 steps"
    );
    assert_eq!(run("").await, "");
}

#[tokio::test]
async fn an_observer_sees_progress_output_and_failure_without_secrets() {
    let seen = Notes::default();
    let notes = seen.clone();
    let observer = move |namespace: &Namespace, notice: Notice<'_>| {
        notes.add(match notice {
            Notice::Planned(plan) => format!("{namespace} has {} steps", plan.steps().len()),
            Notice::StepStarted(step) => format!("started {}", step.id()),
            Notice::Progress { done, total, .. } => format!("{done} of {total:?}"),
            Notice::Output { line, .. } => line.replace(|c: char| !c.is_alphanumeric(), ""),
            Notice::StepFinished(step) => format!("finished {}", step.id),
            Notice::StepFailed(failure) => format!("failed {}", failure.id),
            Notice::Ended { error, .. } => format!("ended {:?}", error.map(dunlin::Error::class)),
            other => format!("{other:?}"),
        });
    };
    let talkative = op("1_talk").up(async |step: &mut Step| {
        step.progress(1, Some(2));
        step.say("using hunter2");
        Ok(())
    });
    let migrator = Migrator::builder(MemoryStore::new())
        .namespace("shop")
        .secret("hunter2")
        .observer(observer)
        .operation(talkative)
        .operation(op("2_fail").up(async |_| Err("hunter2 is wrong".into())))
        .build()
        .unwrap();
    let error = migrator.up(&()).await.unwrap_err();
    assert_eq!(
        seen.all().join(", "),
        "shop has 2 steps, started 1_talk, 1 of Some(2), using, finished 1_talk, started 2_fail, \
         failed 2_fail, ended Some(Failed)"
    );
    let log = serde_json::to_string(&migrator.log().await.unwrap()).unwrap();
    assert!(log.contains("is wrong") && !format!("{log} {error:?}").contains("hunter2"));
}
