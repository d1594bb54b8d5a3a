//! MariaDB.

use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, LazyLock};

use rustix::process::{Signal, geteuid};

use crate::process::{Folder, Port, Server, User, client, run, try_run};

/// A MariaDB server whose `root` has no password. Clones share it.
#[derive(Debug, Clone)]
pub struct MariaDb {
    server: Arc<Server>,
    port: Arc<Port>,
}

impl MariaDb {
    /// An empty database on a server that the whole test process shares.
    pub fn database() -> MariaDbDatabase {
        static SHARED: LazyLock<MariaDb> = LazyLock::new(MariaDb::start);
        SHARED.create_database()
    }

    /// A server of the test's own.
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// A server of the test's own, with settings such as `max_connections=20`.
    pub fn start_with(settings: &[&str]) -> Self {
        let (folder, port) = (Folder::new(User::Current), Port::reserve());
        let mut arguments = vec![
            "--no-defaults".to_owned(),
            format!("--datadir={}", folder.join("data")),
            format!("--tmpdir={}", folder.join("")),
            "--innodb-log-file-size=8M".to_owned(),
            "--innodb-buffer-pool-size=32M".to_owned(),
        ];
        arguments.extend(geteuid().is_root().then(|| "--user=root".to_owned()));
        let accounts = ["--auth-root-authentication-method=normal", "--skip-test-db"];
        let mut install = folder.command("mariadb-install-db");
        run(install.args(&arguments).args(accounts).arg("--skip-name-resolve"));

        let (socket, listen) =
            (format!("socket={}", folder.join("socket")), format!("port={port}"));
        let defaults = ["skip-name-resolve", "character-set-server=utf8mb4", "max-connections=300"];
        let address = ["bind-address=127.0.0.1", &listen, &socket];
        let settings = defaults.iter().chain(&address).chain(settings);
        arguments.extend(settings.map(|setting| format!("--{setting}")));
        let server = Server::new(folder, "mariadbd", arguments, Signal::KILL);
        let mariadb = Self { server: Arc::new(server), port: Arc::new(port) };
        mariadb.start_again();
        mariadb
    }

    /// Its TCP port.
    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// Its Unix socket.
    pub fn socket(&self) -> PathBuf {
        self.server.folder.join("socket").into()
    }

    /// Creates an empty database.
    pub fn create_database(&self) -> MariaDbDatabase {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("test_{}", COUNT.fetch_add(1, Ordering::Relaxed));
        self.try_query("mysql", &format!("CREATE DATABASE {name}")).unwrap();
        MariaDbDatabase { server: self.clone(), name }
    }

    /// Ends it with SIGKILL.
    pub fn kill(&self) {
        self.server.kill();
    }

    /// Starts a stopped server on the same port and data, and waits until it answers.
    pub fn start_again(&self) {
        self.server.spawn();
        self.server.wait_until_ready(|| self.try_query("mysql", "SELECT 1").is_ok());
    }

    fn try_query(&self, database: &str, sql: &str) -> Result<String, String> {
        let mut command = client("mariadb");
        command.args(["--no-defaults", "--user=root", "--batch", "--raw", "--skip-column-names"]);
        command.args(["--default-character-set=utf8mb4", "--socket"]).arg(self.socket());
        try_run(command.args(["--execute", sql, database])).map(|rows| rows.replace('\t', "|"))
    }
}

/// A database, which keeps its server running.
#[derive(Debug, Clone)]
pub struct MariaDbDatabase {
    server: MariaDb,
    name: String,
}

impl MariaDbDatabase {
    /// Its name.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The server that it is on.
    pub fn server(&self) -> &MariaDb {
        &self.server
    }

    /// The URL for `root`.
    pub fn url(&self) -> String {
        self.url_as("root")
    }

    /// The URL for `root` through a proxy on this port.
    pub fn url_through(&self, port: u16) -> String {
        format!("mysql://root@127.0.0.1:{port}/{}", self.name)
    }

    /// The URL for another user, given as `name` or `name:password`.
    pub fn url_as(&self, credentials: &str) -> String {
        format!("mysql://{credentials}@127.0.0.1:{}/{}", self.server.port(), self.name)
    }

    /// Runs SQL as `root`. Returns a line for each row, with `|` between the columns.
    #[track_caller]
    pub fn query(&self, sql: &str) -> String {
        self.try_query(sql).unwrap_or_else(|error| panic!("{sql}: {error}"))
    }

    /// Like [`query`](Self::query), but returns the server's error.
    pub fn try_query(&self, sql: &str) -> Result<String, String> {
        self.server.try_query(&self.name, sql)
    }
}
