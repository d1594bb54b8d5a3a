//! PgBouncer.

use std::net::{Ipv4Addr, TcpStream};

use rustix::process::Signal;

use crate::process::{Folder, Port, Server, User};
use crate::{Postgres, PostgresDatabase};

/// A pooler in transaction mode, which hands out four server connections in turn.
#[derive(Debug)]
pub struct PgBouncer {
    server: Server,
    port: Port,
}

impl PgBouncer {
    /// Pools every database of a server that asks for no password.
    pub fn start(postgres: &Postgres) -> Self {
        Self::start_with(postgres, &[])
    }

    /// Like [`start`](Self::start), with settings such as `default_pool_size=1`.
    pub fn start_with(postgres: &Postgres, settings: &[&str]) -> Self {
        let (folder, port) = (Folder::new(User::Unprivileged), Port::reserve());
        let configuration = format!(
            "[databases]\n* = host=127.0.0.1 port={} user=postgres\n[pgbouncer]\n\
             listen_addr=127.0.0.1\nlisten_port={port}\nunix_socket_dir=\nauth_type=any\n\
             pool_mode=transaction\ndefault_pool_size=4\nserver_round_robin=1\n\
             max_client_conn=300\n{}\n",
            postgres.port(),
            settings.join("\n")
        );
        let file = folder.write("pgbouncer.ini", configuration);
        let server = Server::new(folder, "pgbouncer", [file], Signal::KILL);
        server.spawn();
        server
            .wait_until_ready(|| TcpStream::connect((Ipv4Addr::LOCALHOST, port.number())).is_ok());
        Self { server, port }
    }

    /// Its TCP port.
    pub fn port(&self) -> u16 {
        self.port.number()
    }

    /// The URL of a database through the pooler.
    pub fn url(&self, database: &PostgresDatabase) -> String {
        database.url_through(self.port())
    }

    /// What it has logged.
    pub fn log(&self) -> String {
        self.server.log()
    }
}
