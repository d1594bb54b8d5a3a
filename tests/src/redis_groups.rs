//! Redis Cluster and Redis Sentinel.

use crate::{Port, Redis, wait_until};

/// A Redis Cluster of three primaries.
#[derive(Debug)]
pub struct RedisCluster {
    nodes: Vec<Redis>,
    _buses: [Port; 3],
}

impl RedisCluster {
    /// Starts the nodes, and waits until each knows who serves every slot.
    pub fn start() -> Self {
        const SLOTS: usize = 16_384;
        let buses = [(); 3].map(|()| Port::reserve());
        let mut nodes: Vec<Redis> = Vec::new();
        for (index, bus) in buses.iter().enumerate() {
            let node = Redis::start_with(&["cluster-enabled yes", &format!("cluster-port {bus}")]);
            let (first, last) = (SLOTS * index / 3, SLOTS * (index + 1) / 3 - 1);
            node.query::<()>(&["CLUSTER", "ADDSLOTSRANGE", &first.to_string(), &last.to_string()]);
            node.query::<()>(&["CLUSTER", "SET-CONFIG-EPOCH", &(index + 1).to_string()]);
            for (other, bus) in nodes.iter().zip(&buses) {
                let (port, bus) = (other.port().to_string(), bus.to_string());
                node.query::<()>(&["CLUSTER", "MEET", "127.0.0.1", &port, &bus]);
            }
            nodes.push(node);
        }
        wait_until("the cluster has formed", || {
            nodes.iter().all(|node| node.answers(&["CLUSTER", "INFO"], "cluster_state:ok"))
        });
        Self { nodes, _buses: buses }
    }

    /// Its nodes.
    pub fn nodes(&self) -> &[Redis] {
        &self.nodes
    }

    /// A `redis+cluster://` URL that names every node.
    pub fn url(&self) -> String {
        let hosts: Vec<_> = self.nodes.iter().map(|n| format!("127.0.0.1:{}", n.port())).collect();
        format!("redis+cluster://{}", hosts.join(","))
    }
}

/// A primary, its replica and a sentinel that watches them.
#[derive(Debug)]
pub struct RedisSentinel {
    sentinel: Redis,
    servers: [Redis; 2],
}

impl RedisSentinel {
    /// The name under which the sentinel knows the primary.
    pub const SERVICE: &str = "main";

    /// Starts all three, and waits until the sentinel could fail over.
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// Like [`start`](Self::start), with more configuration for the first primary.
    /// A `requirepass` holds for the replica too, but not for the sentinel.
    pub fn start_with(settings: &[&str]) -> Self {
        let primary = Redis::start_with(settings);
        let replica = primary.replica();
        let service = Self::SERVICE;
        let mut configuration = format!(
            "sentinel monitor {service} 127.0.0.1 {} 1\n\
             sentinel down-after-milliseconds {service} 2000\n\
             sentinel failover-timeout {service} 5000\n",
            primary.port()
        );
        if let Some(password) = settings.iter().find_map(|line| line.strip_prefix("requirepass ")) {
            configuration += &format!("sentinel auth-pass {service} {password}");
        }
        let sentinel = Redis::launch(&[&configuration], &["--sentinel"]);
        wait_until("the sentinel knows the replica", || {
            let replicas: Vec<Vec<String>> = sentinel.query(&["SENTINEL", "REPLICAS", service]);
            replicas.concat().windows(2).any(|field| field == ["master-link-status", "ok"])
        });
        Self { sentinel, servers: [primary, replica] }
    }

    /// A `redis+sentinel://` URL, with no credentials and no database number.
    pub fn url(&self) -> String {
        format!("redis+sentinel://127.0.0.1:{}/{}", self.sentinel.port(), Self::SERVICE)
    }

    /// The sentinel itself.
    pub fn sentinel(&self) -> &Redis {
        &self.sentinel
    }

    /// The server that the sentinel now takes for the primary.
    pub fn primary(&self) -> &Redis {
        let question = ["SENTINEL", "GET-MASTER-ADDR-BY-NAME", Self::SERVICE];
        let (_, port): (String, u16) = self.sentinel.query(&question);
        self.servers.iter().find(|server| server.port() == port).unwrap()
    }

    /// The other server.
    pub fn replica(&self) -> &Redis {
        let primary = self.primary().port();
        self.servers.iter().find(|server| server.port() != primary).unwrap()
    }

    /// Kills the primary, and waits until the replica has taken its place.
    pub fn fail_over(&self) {
        let old = self.primary();
        old.kill();
        wait_until("the replica is promoted", || self.primary().port() != old.port());
    }
}
