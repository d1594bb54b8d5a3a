//! Taking over from other tools.

mod documented;
mod recorded;

use std::path::Path;

use dunlin::sources::Folder;
use dunlin::targets::{Adopt, Adopted};
use dunlin::{Error, Migrator, stores, targets};
use tempfile::TempDir;

/// A folder of operations, and the database that is both their target and their store.
struct Project {
    home: TempDir,
    url: String,
}

impl Project {
    fn on(url: String) -> Self {
        Self { home: TempDir::new().unwrap(), url }
    }

    /// On a SQLite database that `sql` builds.
    async fn on_sqlite(sql: &str) -> Self {
        let mut project = Self::on(String::new());
        project.url = format!("sqlite://{}", project.home.path().join("app.db").display());
        project.run_on_sqlite(sql).await;
        project
    }

    async fn run_on_sqlite(&self, sql: &str) {
        let pool = sqlx::SqlitePool::connect(&format!("{}?mode=rwc", self.url)).await.unwrap();
        sqlx::raw_sql(sqlx::AssertSqlSafe(sql)).execute(&pool).await.unwrap();
        pool.close().await;
    }

    fn write(&self, name: impl AsRef<Path>, contents: impl AsRef<[u8]>) -> &Self {
        let path = self.home.path().join("migrations").join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, contents).unwrap();
        self
    }

    fn touch(&self, names: &[&str]) -> &Self {
        names.iter().fold(self, |project, name| project.write(name, format!("SELECT '{name}';")))
    }

    fn remove(&self, name: &str) {
        std::fs::remove_file(self.home.path().join("migrations").join(name)).unwrap();
    }

    fn migrator(&self) -> Migrator {
        let address = self.url.as_str().into();
        let folder = Folder::new(self.home.path().join("migrations"));
        Migrator::builder(stores::open(&address, &stores::Options::default()).unwrap())
            .target(targets::open(&address, &targets::Options::default()).unwrap())
            .operations(folder.read().unwrap().into_operations())
            .build()
            .unwrap()
    }

    async fn try_adopt(&self, adopt: Adopt) -> Result<Option<Adopted>, Error> {
        adopt.run(&self.migrator()).await
    }

    /// The ids that were recorded, in order.
    async fn adopt(&self) -> Vec<String> {
        let adopted = self.try_adopt(Adopt::new()).await.unwrap().unwrap();
        adopted.operations.iter().map(|operation| operation.id.to_string()).collect()
    }

    /// Each operation as `ID STATE`, sorted.
    async fn states(&self) -> Vec<String> {
        let status = self.migrator().status().await.unwrap();
        let mut states: Vec<_> =
            status.operations.iter().map(|one| format!("{} {}", one.id, one.state)).collect();
        states.sort();
        states
    }

    /// The ids that an `up` took.
    async fn up(&self) -> Result<Vec<String>, Error> {
        let report = self.migrator().up(&()).await?;
        Ok(report.steps.iter().map(|step| step.id.to_string()).collect())
    }

    async fn applied_at(&self, id: &str) -> String {
        let status = self.migrator().status().await.unwrap();
        status.get(id).unwrap().applied_at.unwrap().format("%F %T").to_string()
    }
}
