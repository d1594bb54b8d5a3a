//! A TCP proxy that measures and disturbs traffic.

use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::Duration;

use crate::process::lock;

/// Stands between clients and a server on loopback. It runs on threads of its own.
#[derive(Debug)]
pub struct Proxy {
    port: u16,
    state: Arc<Mutex<State>>,
}

#[derive(Debug, Default)]
struct State {
    upstream: u16,
    links: Vec<Weak<Link>>,
    counts: Counts,
    delay: Duration,
    /// What the request whose reply is to be lost contains.
    trap: Option<Vec<u8>>,
    is_refusing: bool,
    is_closed: bool,
}

#[derive(Debug, Default)]
struct Counts {
    connections: u64,
    round_trips: u64,
    sent: u64,
    received: u64,
    swallowed: u64,
}

#[derive(Debug)]
struct Link {
    client: TcpStream,
    server: TcpStream,
    awaits_reply: AtomicBool,
    loses_reply: AtomicBool,
}

impl Link {
    fn cut(&self) {
        let _ = self.client.shutdown(Shutdown::Both);
        let _ = self.server.shutdown(Shutdown::Both);
    }

    fn forward_requests(&self, state: &Mutex<State>) {
        self.forward(&self.client, &self.server, |request| {
            let mut state = lock(state);
            state.counts.sent += request.len() as u64;
            self.awaits_reply.store(true, Ordering::SeqCst);
            let is_match = |text: &mut Vec<u8>| {
                text.is_empty() || request.windows(text.len()).any(|window| window == *text)
            };
            if state.trap.take_if(is_match).is_some() {
                self.loses_reply.store(true, Ordering::SeqCst);
            }
            Some(Duration::ZERO)
        });
    }

    fn forward_replies(&self, state: &Mutex<State>) {
        self.forward(&self.server, &self.client, |reply| {
            let mut state = lock(state);
            if self.loses_reply.load(Ordering::SeqCst) {
                state.counts.swallowed += 1;
                return None;
            }
            state.counts.received += reply.len() as u64;
            let begins_reply = self.awaits_reply.swap(false, Ordering::SeqCst);
            state.counts.round_trips += u64::from(begins_reply);
            Some(if begins_reply { state.delay } else { Duration::ZERO })
        });
    }

    /// `inspect` says how long to hold the bytes, or `None` to cut the connection.
    fn forward(
        &self,
        mut from: &TcpStream,
        mut to: &TcpStream,
        inspect: impl Fn(&[u8]) -> Option<Duration>,
    ) {
        let mut buffer = vec![0; 64 * 1024];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            let Some(delay) = inspect(&buffer[..length]) else { break };
            thread::sleep(delay);
            if to.write_all(&buffer[..length]).is_err() {
                break;
            }
        }
        self.cut();
    }
}

impl Proxy {
    /// Forwards connections to the server on this loopback port.
    pub fn start(upstream: u16) -> Self {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let port = listener.local_addr().unwrap().port();
        let state = Arc::new(Mutex::new(State { upstream, ..State::default() }));
        let shared = Arc::clone(&state);
        thread::spawn(move || {
            for client in listener.incoming().flatten().take_while(|_| !lock(&shared).is_closed) {
                Self::serve(client, &shared);
            }
        });
        Self { port, state }
    }

    fn serve(client: TcpStream, shared: &Arc<Mutex<State>>) {
        let mut state = lock(shared);
        if state.is_refusing {
            return;
        }
        let Ok(server) = TcpStream::connect((Ipv4Addr::LOCALHOST, state.upstream)) else { return };
        let _ = (client.set_nodelay(true), server.set_nodelay(true));
        let (awaits_reply, loses_reply) = Default::default();
        let link = Arc::new(Link { client, server, awaits_reply, loses_reply });
        state.counts.connections += 1;
        state.links.push(Arc::downgrade(&link));
        for forward in [Link::forward_requests, Link::forward_replies] {
            let (link, shared) = (Arc::clone(&link), Arc::clone(shared));
            thread::spawn(move || forward(&link, &shared));
        }
    }

    /// The port that clients connect to.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// How many connections it has forwarded.
    pub fn connections(&self) -> u64 {
        lock(&self.state).counts.connections
    }

    /// How often the server has answered after a client spoke.
    pub fn round_trips(&self) -> u64 {
        lock(&self.state).counts.round_trips
    }

    /// Bytes from clients to the server.
    pub fn bytes_sent(&self) -> u64 {
        lock(&self.state).counts.sent
    }

    /// Bytes from the server to clients.
    pub fn bytes_received(&self) -> u64 {
        lock(&self.state).counts.received
    }

    /// How many replies it has swallowed.
    pub fn swallowed(&self) -> u64 {
        lock(&self.state).counts.swallowed
    }

    /// Sets every count to zero.
    pub fn reset_counts(&self) {
        lock(&self.state).counts = Counts::default();
    }

    /// Makes every round trip this much longer.
    pub fn delay(&self, delay: Duration) {
        lock(&self.state).delay = delay;
    }

    /// Lets the next request that contains `text` reach the server, then drops the reply and cuts
    /// that connection. An empty text matches any request.
    pub fn swallow_reply_to(&self, text: impl AsRef<[u8]>) {
        lock(&self.state).trap = Some(text.as_ref().to_vec());
    }

    /// Cuts every open connection. New ones still get through.
    pub fn cut(&self) {
        lock(&self.state).links.drain(..).filter_map(|link| link.upgrade()).for_each(|l| l.cut());
    }

    /// Cuts every open connection, and every new one until [`resume`](Self::resume).
    pub fn refuse(&self) {
        lock(&self.state).is_refusing = true;
        self.cut();
    }

    /// Lets new connections through again.
    pub fn resume(&self) {
        lock(&self.state).is_refusing = false;
    }

    /// Sends new connections to another port, as a load balancer does after a failover.
    pub fn redirect(&self, upstream: u16) {
        lock(&self.state).upstream = upstream;
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        lock(&self.state).is_closed = true;
        self.refuse();
        // Wakes the thread that waits for connections.
        let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port));
    }
}
