//! Runs texts on one session, and keeps track of its receipt.

use std::sync::{Arc, Mutex};

use dunlin::driver::{
    Durability, Job, Receipt, ReceiptKey, ReceiptMove, Session, SessionSettings, Shape,
};
use dunlin::targets::{Options, open};
use dunlin::{Direction, Fault, Target, Text};

pub(crate) fn key() -> ReceiptKey {
    ReceiptKey::new("it's \\ é", "main")
}

pub(crate) fn target(url: &str) -> Arc<dyn Target> {
    open(&url.into(), &Options::default()).unwrap()
}

pub(crate) fn change(from: Option<u64>, to: u64) -> ReceiptMove {
    ReceiptMove::new(key(), from.map(Receipt::example), Receipt::example(to))
}

pub(crate) struct Runner {
    pub(crate) target: Arc<dyn Target>,
    pub(crate) session: Box<dyn Session>,
    /// The number of the last receipt written.
    pub(crate) at: u64,
    pub(crate) durability: Durability,
    output: Arc<Mutex<Vec<String>>>,
}

impl Runner {
    pub(crate) async fn on(url: &str) -> Self {
        Self::with(target(url), &SessionSettings::default()).await
    }

    pub(crate) async fn of(target: impl Target) -> Self {
        Self::with(Arc::new(target), &SessionSettings::default()).await
    }

    pub(crate) async fn with(target: Arc<dyn Target>, settings: &SessionSettings) -> Self {
        let mut session = target.open(settings).await.unwrap();
        session.move_receipt(&change(None, 0)).await.unwrap();
        Self { target, session, at: 0, durability: Durability::Now, output: Arc::default() }
    }

    pub(crate) fn next(&self) -> ReceiptMove {
        change(Some(self.at), self.at + 1)
    }

    pub(crate) async fn flush(&mut self) {
        self.session.move_receipt(&change(Some(self.at), self.at)).await.unwrap();
    }

    pub(crate) async fn assert_receipt(&self) {
        assert_eq!(self.target.receipt(&key()).await.unwrap(), Some(Receipt::example(self.at)));
    }

    pub(crate) fn output(&self) -> Vec<String> {
        self.output.lock().unwrap().clone()
    }

    pub(crate) fn connection<T: 'static>(&mut self) -> &mut T {
        self.session.connection().downcast_mut().unwrap()
    }

    pub(crate) async fn apply(&mut self, sql: &str) {
        if let Err(fault) = self.run(Text::sql(sql)).await {
            panic!("{sql}: {fault:?}");
        }
    }

    pub(crate) async fn fail(&mut self, sql: &str) -> Fault {
        self.run(Text::sql(sql)).await.unwrap_err()
    }

    pub(crate) async fn run_in_transaction(&mut self, sql: &str) -> Result<(), Fault> {
        let (id, namespace, text) = ("1_test".into(), key().namespace, Text::sql(sql));
        let job = Job::new(&id, Direction::Up, &namespace, &text, Arc::new(|_| {}));
        self.session.run_in_transaction(&job).await
    }

    pub(crate) async fn run(&mut self, text: Text) -> Result<(), Fault> {
        let (id, namespace, lines) = ("1_test".into(), key().namespace, self.output.clone());
        let output = Arc::new(move |line: &str| lines.lock().unwrap().push(line.to_owned()));
        let job = Job::new(&id, Direction::Up, &namespace, &text, output);
        let Shape::Parts(parts) = self.target.analyze(&text)?.shape else {
            self.session.run_atomic(&job, Some(&self.next()), self.durability).await?;
            self.at += 1;
            return Ok(());
        };
        let mut result = Ok(());
        for part in &parts {
            self.session.move_receipt(&self.next()).await?;
            self.at += 1;
            result = self.session.run_part(&job, part).await;
            if result.is_err() {
                break;
            }
        }
        result.and(self.session.end_step().await)
    }
}
