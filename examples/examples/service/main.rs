//! An axum service that migrates its database before it listens. Any number of replicas may start
//! together. `build.rs` embeds `migrations/`, so the binary needs no files.
//!
//! `DATABASE_URL=postgres://… cargo run --example service`

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use dunlin::stores::{Options, PostgresStore};
use dunlin::targets::PostgresTarget;
use dunlin::{BoxError, Migrator, Operations};
use sqlx::PgPool;

#[derive(Debug, Clone)]
pub(crate) struct App {
    pool: PgPool,
    site: &'static str,
}

pub(crate) fn operations() -> Operations<App> {
    dunlin::embedded!()
}

pub(crate) async fn start(database_url: &str) -> Result<Router, BoxError> {
    let app = App { pool: PgPool::connect(database_url).await?, site: "https://example.com" };
    let migrator =
        Migrator::builder(PostgresStore::from_pool(app.pool.clone(), &Options::default())?)
            .target(PostgresTarget::from_pool(app.pool.clone()))
            .operations(operations())
            .app_version(env!("CARGO_PKG_VERSION"))
            .build()?;
    migrator.up(&app).await?;
    Ok(Router::new().route("/", get(links)).with_state(app))
}

async fn links(State(app): State<App>) -> Result<String, StatusCode> {
    let query = sqlx::query_scalar("SELECT link FROM articles ORDER BY id");
    let links: Vec<String> =
        query.fetch_all(&app.pool).await.map_err(|_| StatusCode::INTERNAL_SERVER_ERROR)?;
    Ok(links.join("\n"))
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let url = std::env::var("DATABASE_URL").map_err(|_| "set DATABASE_URL to a Postgres URL")?;
    let router = start(&url).await?;
    axum::serve(tokio::net::TcpListener::bind("127.0.0.1:3000").await?, router).await?;
    Ok(())
}
