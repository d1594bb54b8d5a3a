//! A store of your own, here in two SQLite tables, checked against the contract.
//!
//! `cargo run --example custom_store -- SCRATCH_FILE`

use std::path::Path;
use std::time::Duration;

use dunlin::driver::{Entry, Head};
use dunlin::{BoxError, Fault, Holder, Namespace, Store, async_trait};
use sqlx::sqlite::{SqliteConnectOptions, SqlitePool, SqlitePoolOptions};
use sqlx::{query, query_scalar, raw_sql};

#[derive(Debug)]
pub(crate) struct Ledger(SqlitePool);

impl Ledger {
    pub(crate) async fn open(path: &Path) -> sqlx::Result<Self> {
        let options = SqliteConnectOptions::new().filename(path).create_if_missing(true);
        let pool = SqlitePoolOptions::new().max_connections(1).connect_with(options).await?;
        let tables = "CREATE TABLE IF NOT EXISTS log (name, seq, json, PRIMARY KEY (name, seq));
            CREATE TABLE IF NOT EXISTS locks (name PRIMARY KEY, token, holder, expires)";
        raw_sql(tables).execute(&pool).await?;
        Ok(Self(pool))
    }
}

const LAST: &str = "SELECT json FROM log WHERE name = ? ORDER BY seq DESC LIMIT 1";

/// dunlin waits and tries again after `unreachable`, and stops at `failed`.
fn fault(error: sqlx::Error) -> Fault {
    let is_busy =
        error.as_database_error().and_then(|error| error.code()).is_some_and(|c| c == "5");
    if is_busy { Fault::unreachable(error) } else { Fault::failed(error) }
}

fn signed(number: impl TryInto<i64>) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

#[async_trait]
impl Store for Ledger {
    async fn read(&self, name: &Namespace, from: u64, limit: usize) -> Result<Vec<Entry>, Fault> {
        let sql = "SELECT json FROM log WHERE name = ? AND seq >= ? ORDER BY seq LIMIT ?";
        let page = query_scalar(sql).bind(name.as_str()).bind(signed(from)).bind(signed(limit));
        let page: Vec<String> = page.fetch_all(&self.0).await.map_err(fault)?;
        page.into_iter().map(Entry::parse).collect()
    }

    async fn last(&self, name: &Namespace) -> Result<Option<Entry>, Fault> {
        let last = query_scalar::<_, String>(LAST).bind(name.as_str()).fetch_optional(&self.0);
        last.await.map_err(fault)?.map(Entry::parse).transpose()
    }

    async fn append(
        &self,
        name: &Namespace,
        after: Option<&Head>,
        new: &[Entry],
    ) -> Result<(), Fault> {
        let mut transaction = self.0.begin_with("BEGIN IMMEDIATE").await.map_err(fault)?;
        let last = query_scalar::<_, String>(LAST).bind(name.as_str());
        let last = last.fetch_optional(&mut *transaction).await.map_err(fault)?;
        if last.map(Entry::parse).transpose()?.as_ref().map(Entry::head) != after {
            return Err(Fault::conflict());
        }
        for entry in new {
            let insert = query("INSERT INTO log VALUES (?, ?, ?)").bind(name.as_str());
            let insert = insert.bind(signed(entry.head().seq())).bind(entry.json());
            insert.execute(&mut *transaction).await.map_err(fault)?;
        }
        transaction.commit().await.map_err(fault)
    }

    async fn try_lock(
        &self,
        name: &Namespace,
        by: &Holder,
        lease: Duration,
    ) -> Result<bool, Fault> {
        let sql = "INSERT INTO locks VALUES (?1, ?2, ?3, unixepoch('subsec') + ?4)
            ON CONFLICT DO UPDATE SET token = ?2, holder = ?3, expires = excluded.expires
            WHERE token = ?2 OR expires <= unixepoch('subsec')";
        let holder = serde_json::to_string(by).map_err(Fault::failed)?;
        let lock = query(sql).bind(name.as_str()).bind(&by.token).bind(holder);
        let done = lock.bind(lease.as_secs_f64()).execute(&self.0).await.map_err(fault)?;
        Ok(done.rows_affected() == 1)
    }

    async fn renew(&self, name: &Namespace, token: &str, lease: Duration) -> Result<bool, Fault> {
        let sql = "UPDATE locks SET expires = unixepoch('subsec') + ? WHERE name = ? AND token = ?";
        let renew = query(sql).bind(lease.as_secs_f64()).bind(name.as_str()).bind(token);
        Ok(renew.execute(&self.0).await.map_err(fault)?.rows_affected() == 1)
    }

    async fn unlock(&self, name: &Namespace, token: &str) -> Result<bool, Fault> {
        let unlock = query("DELETE FROM locks WHERE name = ? AND token = ?");
        let done = unlock.bind(name.as_str()).bind(token).execute(&self.0).await.map_err(fault)?;
        Ok(done.rows_affected() == 1)
    }

    async fn holder(&self, name: &Namespace) -> Result<Option<Holder>, Fault> {
        let sql = "SELECT holder FROM locks WHERE name = ? AND expires > unixepoch('subsec')";
        let holder = query_scalar::<_, String>(sql).bind(name.as_str()).fetch_optional(&self.0);
        let holder = holder.await.map_err(fault)?;
        holder.map(|json| serde_json::from_str(&json).map_err(Fault::failed)).transpose()
    }

    async fn namespaces(&self) -> Result<Vec<Namespace>, Fault> {
        let names = query_scalar::<_, String>("SELECT DISTINCT name FROM log").fetch_all(&self.0);
        Ok(names.await.map_err(fault)?.into_iter().map(Namespace::from).collect())
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let path = std::env::args_os().nth(1).ok_or("name a file that can be thrown away")?;
    Ok(dunlin::stores::conformance(&Ledger::open(path.as_ref()).await?).await?)
}
