//! Finds tenants by asking a database.

use dunlin_core::{Address, Fault};

/// The rows of a query that lists tenants, each value as text and NULL as the empty string.
///
/// The database is Postgres, MySQL or SQLite, and refuses the query any write.
pub async fn query_tenants(database: &Address, query: &str) -> Result<Vec<Vec<String>>, Fault> {
    // Unused in a build with no SQL driver.
    let _ = query;
    match database.scheme().as_deref() {
        #[cfg(feature = "postgres")]
        Some("postgres" | "postgresql") => {
            crate::PostgresTarget::from_url(database.clone())?.read_rows(query).await
        }
        #[cfg(feature = "mysql")]
        Some("mysql" | "mariadb") => {
            crate::MySqlTarget::from_url(database.clone())?.read_rows(query).await
        }
        #[cfg(feature = "sqlite")]
        Some("sqlite") => crate::SqliteTarget::from_url(database.clone())?.read_rows(query).await,
        _ => {
            Err(Fault::invalid(format!("{database} is not a SQL database that this build can ask"))
                .with_hint("name the database that lists the tenants as the target"))
        }
    }
}
