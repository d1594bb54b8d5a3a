//! TLS, passwords, Unix sockets and rights, with the server as both target and store.

use dunlin_tests::{Certificates, Port, Postgres, Redis};

use crate::support::Project;

/// A refusal that was taken for an outage would outlast the test.
const UP: &str = "up --connect-timeout 1h";

/// Records whether its own connection is encrypted, and whether it is on a Unix socket.
fn noting_its_connection() -> Project {
    let project = Project::new();
    let sql = "CREATE TABLE seen AS SELECT ssl, inet_client_addr() IS NULL AS is_local \
               FROM pg_stat_ssl WHERE pid = pg_backend_pid();";
    project.write("migrations/1_seen.sql", sql);
    project
}

fn counting() -> Project {
    let project = Project::new();
    project.write("migrations/1_count.redis", "INCR n\n");
    project
}

/// The store refuses first, so the target is also tried with history elsewhere.
#[track_caller]
fn assert_refused(project: &Project, url: &str, cause: &str) {
    for store in [url, "history.jsonl"] {
        let refusal = project.run(&format!("{UP} --target {url} --store {store}"));
        refusal.exits(6).says(cause).never_says("hunter");
    }
}

#[track_caller]
fn assert_migrates(project: &Project, url: &str) {
    let run = |command: &str| project.run(&format!("{command} --target {url}")).ok();
    run("up").says("1 operation applied").never_says("hunter");
    run("up").says("nothing to apply");
    run("status").says("history in the target").never_says("hunter");
    run("log --json").never_says("hunter");
}

#[test]
#[ignore = "needs Postgres and openssl"]
fn postgres_over_tls_needs_the_right_authority_and_host() {
    let certificates = Certificates::generate();
    let database = certificates.start_postgres().create_database();
    let url = |host: &str, authority: &str| {
        let plain = database.url().replace("127.0.0.1", host);
        format!("{plain}?sslmode=verify-full&sslrootcert={authority}")
    };
    let (project, trusted) = (noting_its_connection(), certificates.authority());
    assert_refused(&project, &url("localhost", &certificates.other_authority()), "certificate");
    assert_refused(&project, &url("127.0.0.1", &trusted), "certificate");
    assert_migrates(&project, &url("localhost", &trusted));
    assert_eq!(database.query("TABLE seen"), "t|f");
}

#[test]
#[ignore = "needs Redis and openssl"]
fn redis_over_tls_needs_the_right_authority_and_host() {
    let (certificates, port) = (Certificates::generate(), Port::reserve());
    let server = certificates.start_redis(&port);
    let url = |host: &str| format!("rediss://{host}:{port}");
    let stranger = counting().with_env("SSL_CERT_FILE", &certificates.other_authority());
    assert_refused(&stranger, &url("localhost"), "certificate");
    let project = counting().with_env("SSL_CERT_FILE", &certificates.authority());
    assert_refused(&project, &url("127.0.0.1"), "certificate");
    assert_migrates(&project, &url("localhost"));
    assert_eq!(server.query::<u32>(&["GET", "n"]), 1);
}

#[test]
#[ignore = "needs Redis"]
fn redis_needs_the_right_password() {
    let server = Redis::start_with(&["requirepass hunter2"]);
    let bare = format!("redis://127.0.0.1:{}", server.port());
    assert_refused(&counting(), &server.url().replace("hunter2", "hunter3"), "WRONGPASS");
    assert_refused(&counting(), &bare, "Authentication required");
    assert_migrates(&counting(), &format!("{}/1", server.url()));
    assert_migrates(&counting().with_env("DUNLIN_TARGET_PASSWORD", "hunter2"), &bare);
    assert_eq!(server.query::<u32>(&["GET", "n"]), 1);
}

#[test]
#[ignore = "needs Redis"]
fn a_missing_password_is_a_refusal_in_any_redis_database() {
    let server = Redis::start_with(&["requirepass hunter2"]);
    let url = format!("redis://127.0.0.1:{}/1", server.port());
    assert_refused(&counting(), &url, "Authentication required");
}

#[test]
#[ignore = "needs Postgres"]
fn postgres_is_reached_by_its_socket() {
    for host in ["localhost", ""] {
        let database = Postgres::database();
        let (name, server) = (database.name(), database.server());
        let (folder, port) = (server.socket_folder().display(), server.port());
        let url = format!("postgres://postgres@{host}/{name}?host={folder}&port={port}");
        assert_migrates(&noting_its_connection(), &url);
        assert_eq!(database.query("TABLE seen"), "f|t");
    }
}

#[test]
#[ignore = "needs Redis"]
fn redis_is_reached_by_its_socket() {
    let server = Redis::start_with(&["requirepass hunter2"]);
    let socket = format!("redis+unix://{}", server.socket().display());
    assert_refused(&counting(), &format!("{socket}?pass=hunter3"), "WRONGPASS");
    assert_migrates(&counting(), &format!("{socket}?db=1&pass=hunter2"));
    assert_migrates(&counting().with_env("DUNLIN_TARGET_PASSWORD", "hunter2"), &socket);
    assert_eq!(server.query::<u32>(&["GET", "n"]), 1);
}

#[test]
#[ignore = "needs Postgres"]
fn the_documented_rights_are_enough_on_postgres() {
    let database = Postgres::database();
    let [founder, reader, runner] =
        ["founder", "reader", "runner"].map(|role| format!("{}_{role}", database.name()));
    database.query(&format!(
        "CREATE ROLE {founder} LOGIN; CREATE ROLE {reader} LOGIN; CREATE ROLE {runner} LOGIN;
         REVOKE ALL ON SCHEMA public FROM PUBLIC; REVOKE TEMPORARY ON DATABASE {} FROM PUBLIC;
         GRANT USAGE ON SCHEMA public TO {founder}, {reader}, {runner};
         CREATE TABLE effects (n int); GRANT INSERT ON effects TO {founder}, {runner}",
        database.name()
    ));
    let project = Project::new();
    for (n, directive) in [(1, ""), (2, "-- dunlin:no-transaction\n"), (3, "")] {
        let down = format!("-- dunlin:down\nINSERT INTO effects VALUES (-{n});\n");
        let text = format!("{directive}INSERT INTO effects VALUES ({n});\n{down}");
        project.write(&format!("migrations/{n}_step.sql"), text);
    }
    let run =
        |role: &str, line: &str| project.run(&format!("{line} --target {}", database.url_as(role)));

    run(&founder, "next").exits(6).says("permission denied");
    database.query(&format!("GRANT CREATE ON SCHEMA public TO {founder}"));
    run(&founder, "next").ok();

    run(&reader, "status").exits(6).says("permission denied");
    database.query(&format!(
        "GRANT SELECT ON dunlin_log, dunlin_lock, dunlin_receipt TO {reader}, {runner}"
    ));
    run(&reader, "status").ok().says("2 pending, 1 applied");
    run(&reader, "up --dry-run").ok();
    run(&reader, "up").exits(6).says("permission denied");

    database.query(&format!(
        "GRANT INSERT ON dunlin_log TO {runner};
         GRANT INSERT, UPDATE, DELETE ON dunlin_lock TO {runner};
         GRANT INSERT, UPDATE ON dunlin_receipt TO {runner}"
    ));
    for command in ["up", "undo", "up --single-transaction"] {
        run(&runner, command).ok();
    }
    run(&reader, "check").ok();
    assert_eq!(database.query("SELECT n FROM effects ORDER BY n"), "-3\n1\n2\n3\n3");
}

#[test]
#[ignore = "needs Redis"]
fn the_documented_rights_are_enough_for_a_redis_store() {
    let server = Redis::start();
    let read = "+xrange +xrevrange +hget +time +scan";
    for (user, more) in [("reader", ""), ("runner", "+eval +xadd +hmget +hset +del")] {
        let command = format!("ACL SETUSER {user} on >word ~dunlin:* {read} {more}");
        server.query::<()>(&command.split_whitespace().collect::<Vec<_>>());
    }
    let project = Project::sqlite().with_tables(&["1_a"]);
    let store = |user: &str| format!("--store redis://{user}:word@127.0.0.1:{}", server.port());
    project.run(&format!("up {}", store("reader"))).exits(6);
    project.run(&format!("up {}", store("runner"))).ok();
    assert_eq!(project.states(&store("reader")), ["1_a applied"]);
}
