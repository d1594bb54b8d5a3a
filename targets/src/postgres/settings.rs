//! The settings that every step starts with, and the way back to them.

use std::time::Duration;

use dunlin_core::driver::SessionSettings;
use dunlin_core::sql::start_up_option;
use dunlin_core::{Fault, Target};
use sqlx::PgConnection;

use super::{PostgresTarget, literal};
use crate::sql::{Refusal, Wire};

/// PgBouncer keeps these for each client, so setting them leaks nothing, and resetting them loses
/// what the connection asked for.
const FOLLOW_THE_CLIENT: [&str; 5] =
    ["application_name", "client_encoding", "DateStyle", "standard_conforming_strings", "TimeZone"];
const CHECK_INTERVAL: &str = "client_connection_check_interval";
const KEEPALIVES: [(&str, &str); 3] = [
    ("tcp_keepalives_idle", "30"),
    ("tcp_keepalives_interval", "10"),
    ("tcp_keepalives_count", "3"),
];
const NOT_INHERITED: [&str; 4] = [
    "idle_in_transaction_session_timeout",
    "statement_timeout",
    "synchronous_commit",
    "transaction_timeout",
];

/// sqlx asks for UTC and month-first dates, which hides what the role or the database was given.
const CONFIGURED: &str = "SELECT DISTINCT ON (1) 'configured ' || lower(split_part(s, '=', 1)), \
    substr(s, strpos(s, '=') + 1), '' FROM pg_catalog.pg_db_role_setting, unnest(setconfig) s \
    WHERE lower(split_part(s, '=', 1)) IN ('timezone', 'datestyle') \
    AND (setrole = 0 OR pg_get_userbyid(setrole) = session_user) \
    AND setdatabase IN (0, (SELECT oid FROM pg_catalog.pg_database WHERE datname = current_database())) \
    ORDER BY 1, setrole DESC, setdatabase DESC";

/// A name, a value and where the value came from.
pub(super) type Survey = Vec<[String; 3]>;

pub(super) async fn survey(connection: &mut PgConnection) -> Result<Survey, Refusal> {
    let names = FOLLOW_THE_CLIENT.iter().chain(&NOT_INHERITED).chain(&[CHECK_INTERVAL]);
    let names = names.map(|name| literal(name)).collect::<Vec<_>>().join(", ");
    let query = format!(
        "SELECT name, setting, source FROM pg_catalog.pg_settings
         WHERE name IN ({names}) OR (source = 'session' AND name NOT LIKE 'transaction%')
         UNION ALL ({CONFIGURED})
         UNION ALL VALUES ('role', current_setting('role'), ''), ('user', session_user::text, ''),
           ('pid', pg_backend_pid()::text, ''), ('version', version(), '')"
    );
    connection.rows(query).await
}

/// The survey of another connection that was opened in the same way. A whole one takes longer than
/// a small step.
pub(super) async fn resurvey(
    connection: &mut PgConnection,
    other: Survey,
) -> Result<Survey, Refusal> {
    let mut survey = connection.rows("SELECT 'pid', pg_backend_pid(), ''").await?;
    survey.extend(other.into_iter().filter(|[name, ..]| name != "pid"));
    Ok(survey)
}

#[derive(Debug)]
pub(super) struct Settings {
    /// The server process, unless a pooler may change it between transactions.
    pub(super) pid: Option<i32>,
    /// A step's role or search path is not the connection's own.
    pub(super) changes_names: bool,
    /// A statement that ran without them would act on other tables, or as someone else.
    pub(super) needs_names: bool,
    /// Every step would start with the right settings even if none were sent.
    pub(super) are_defaults: bool,
    pub(super) idle_timeout: Option<String>,
    /// Starts a step's transaction.
    pub(super) local: Option<String>,
    /// Does the same for statements outside a transaction.
    pub(super) session: Option<String>,
    /// Returns to the starting user and role, for one transaction.
    pub(super) local_identity: String,
    /// Undoes what a step has set.
    pub(super) reset: Vec<String>,
}

impl Settings {
    pub(super) fn new(
        target: &PostgresTarget,
        limits: &SessionSettings,
        survey: &Survey,
    ) -> Result<Self, Fault> {
        let row = |name: &str| survey.iter().find(|[known, ..]| known == name);
        let value = |name: &str| row(name).map_or("", |[_, value, _]| value);
        if row("version").is_none() {
            return Err(Fault::failed("the server did not report its settings"));
        }
        // A pooler sets what the client asked for with SET, and not as the server's session starts.
        let is_direct = survey.iter().any(|[name, _, source]| {
            matches!(name.as_str(), "client_encoding" | "DateStyle") && source == "client"
        });
        let from_pool = target.connections.pool().is_some();
        let pool_role = Some(value("role")).filter(|role| from_pool && *role != "none");
        let role = target.role.as_deref().or(pool_role);

        let mut wanted: Vec<(&str, String)> = Vec::new();
        for [name, value, source] in survey.iter().filter(|_| from_pool) {
            let name = name.as_str();
            let is_tracked = !is_direct && FOLLOW_THE_CLIENT.contains(&name);
            if source == "session" && !NOT_INHERITED.contains(&name) && !is_tracked {
                wanted.push((name, value.clone()));
            }
        }
        let options = target.connections.options();
        let configured = |name: &str| {
            let asked = options.get_options().and_then(|options| start_up_option(options, name));
            let given = || row(&format!("configured {name}")).map(|[_, value, _]| value.clone());
            asked.or_else(given).filter(|_| !from_pool)
        };
        wanted.extend(configured("timezone").map(|zone| ("TimeZone", zone)));
        if let Some(style) = configured("datestyle") {
            // The second keeps the order, and brings back the only output that sqlx can read.
            wanted.extend([("DateStyle", style), ("DateStyle", "ISO".to_owned())]);
        }
        let statement_timeout = limits.statement_timeout.map_or("0".to_owned(), milliseconds);
        if statement_timeout != "0" || value("statement_timeout") != "0" {
            wanted.push(("statement_timeout", statement_timeout));
        }
        if !matches!(value("transaction_timeout"), "" | "0") {
            wanted.push(("transaction_timeout", "0".to_owned()));
        }
        wanted.extend(limits.lock_wait.map(|wait| ("lock_timeout", milliseconds(wait))));
        wanted.extend(target.search_path.clone().map(|path| ("search_path", path)));
        // Last, since the role may lack the right to set the others.
        wanted.extend(role.map(|role| ("role", role.to_owned())));
        let are_defaults = wanted.is_empty();

        let mut extras = Vec::new();
        let on_windows = ["Visual C", "msvc", "mingw"].iter().any(|s| value("version").contains(s));
        if row(CHECK_INTERVAL).is_some() && !on_windows {
            extras.push((CHECK_INTERVAL, "1000".to_owned()));
        }
        // A host that vanishes closes no socket. Behind a pooler the socket is not this runner's.
        if is_direct && !on_windows && value("version").starts_with("PostgreSQL") {
            extras.extend(KEEPALIVES.map(|(name, value)| (name, value.to_owned())));
        }
        if from_pool {
            extras.push(("application_name", "dunlin".to_owned()));
        }
        let all: Vec<_> = wanted.iter().chain(&extras).cloned().collect();
        let session = set_config(if is_direct { &all } else { &wanted }, false);

        let user = if from_pool { literal(value("user")) } else { "DEFAULT".to_owned() };
        let mut reset = vec![
            format!("SET SESSION AUTHORIZATION {user}"),
            "RESET ROLE".to_owned(),
            "RESET ALL".to_owned(),
        ];
        if is_direct {
            // Nobody else uses this server session, and Rust code outside a transaction needs them.
            reset.extend(session.clone());
        } else {
            let known = FOLLOW_THE_CLIENT.into_iter().filter(|name| row(name).is_some());
            let tracked: Vec<_> = known.map(|name| (name, value(name).to_owned())).collect();
            reset.extend(set_config(&tracked, false));
        }
        let role = role.map_or("DEFAULT".to_owned(), literal);
        Ok(Self {
            pid: value("pid").parse().ok().filter(|_| is_direct),
            changes_names: target.role.is_some() || target.search_path.is_some(),
            needs_names: target.role.is_some() || target.home().is_some(),
            are_defaults,
            idle_timeout: limits.idle_timeout.map(|limit| {
                format!("SET LOCAL idle_in_transaction_session_timeout = {}", milliseconds(limit))
            }),
            local: set_config(if is_direct { &wanted } else { &all }, true),
            session,
            local_identity: format!(
                "SET LOCAL SESSION AUTHORIZATION {user}; SET LOCAL role = {role}"
            ),
            reset,
        })
    }

    pub(super) fn is_pooled(&self) -> bool {
        self.pid.is_none()
    }
}

fn set_config(settings: &[(&str, String)], is_local: bool) -> Option<String> {
    let call = |(name, value): &(&str, String)| {
        format!("pg_catalog.set_config({}, {}, {is_local})", literal(name), literal(value))
    };
    let calls: Vec<_> = settings.iter().map(call).collect();
    (!calls.is_empty()).then(|| format!("SELECT {}", calls.join(", ")))
}

/// At least 1, since 0 means no limit.
fn milliseconds(limit: Duration) -> String {
    limit.as_millis().clamp(1, i32::MAX.unsigned_abs().into()).to_string()
}
