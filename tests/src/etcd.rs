//! etcd.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use rustix::process::Signal;

use crate::process::{Folder, Port, Server, User, wait_until};

/// An etcd cluster of the test's own. Members are numbered from 0.
#[derive(Debug)]
pub struct Etcd {
    members: Vec<Member>,
}

#[derive(Debug)]
struct Member {
    server: Server,
    client: Port,
    _peer: Port,
}

impl Member {
    fn shows(&self, path: &str, text: &str) -> bool {
        let get = || -> io::Result<String> {
            let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, self.client.number()))?;
            stream.set_read_timeout(Some(Duration::from_secs(2)))?;
            stream
                .write_all(format!("GET {path} HTTP/1.0\r\nHost: 127.0.0.1\r\n\r\n").as_bytes())?;
            let mut page = String::new();
            stream.read_to_string(&mut page).map(|_| page)
        };
        self.server.is_running() && get().is_ok_and(|page| page.contains(text))
    }

    fn wait_until_healthy(&self) {
        self.server.wait_until_ready(|| self.shows("/health", r#""health":"true""#));
    }
}

impl Etcd {
    /// One member.
    pub fn start() -> Self {
        Self::start_with(1, &[])
    }

    /// Three members.
    pub fn start_cluster() -> Self {
        Self::start_with(3, &[])
    }

    /// `size` members, with settings such as `max-txn-ops=16`.
    pub fn start_with(size: usize, settings: &[&str]) -> Self {
        let peers: Vec<_> = (0..size).map(|_| Port::reserve()).collect();
        let cluster: Vec<_> = peers.iter().map(|p| format!("m{p}=http://127.0.0.1:{p}")).collect();
        let start_member = |peer: Port| {
            let client = Port::reserve();
            let own = [
                format!("name=m{peer}"),
                format!("listen-client-urls=http://127.0.0.1:{client}"),
                format!("advertise-client-urls=http://127.0.0.1:{client}"),
                format!("listen-peer-urls=http://127.0.0.1:{peer}"),
                format!("initial-advertise-peer-urls=http://127.0.0.1:{peer}"),
                format!("initial-cluster={}", cluster.join(",")),
            ];
            let settings = own.iter().map(String::as_str).chain(settings.iter().copied());
            let arguments = settings.map(|setting| format!("--{setting}"));
            let server = Server::new(Folder::new(User::Current), "etcd", arguments, Signal::KILL);
            server.spawn();
            Member { server, client, _peer: peer }
        };
        let members: Vec<_> = peers.into_iter().map(start_member).collect();
        members.iter().for_each(Member::wait_until_healthy);
        Self { members }
    }

    /// Each member's client port.
    pub fn ports(&self) -> Vec<u16> {
        self.members.iter().map(|member| member.client.number()).collect()
    }

    /// An `etcd://` URL that names every member.
    pub fn url(&self) -> String {
        let hosts: Vec<_> = self.ports().iter().map(|port| format!("127.0.0.1:{port}")).collect();
        format!("etcd://{}", hosts.join(","))
    }

    /// The member that leads, once there is one.
    pub fn leader(&self) -> usize {
        let mut leader = None;
        wait_until("etcd has a leader", || {
            let leads = |member: &Member| member.shows("/metrics", "\netcd_server_is_leader 1");
            leader = self.members.iter().position(leads);
            leader.is_some()
        });
        leader.unwrap()
    }

    /// Kills the leader without waiting for the next one, and says which member it was.
    pub fn kill_leader(&self) -> usize {
        let leader = self.leader();
        self.kill(leader);
        leader
    }

    /// Ends a member with SIGKILL.
    pub fn kill(&self, member: usize) {
        self.members[member].server.kill();
    }

    /// Starts every stopped member on the same ports and data, and waits until all are healthy.
    pub fn start_again(&self) {
        self.members.iter().for_each(|member| member.server.spawn());
        self.members.iter().for_each(Member::wait_until_healthy);
    }
}
