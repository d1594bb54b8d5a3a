//! Sends commands to a single server, a cluster, or the primary that sentinels name.

use std::error::Error as _;
use std::io;
use std::time::Duration;

use dunlin_core::{Fault, FaultKind};
use futures_util::future::select_ok;
use redis::aio::{ConnectionLike, MultiplexedConnection};
use redis::cluster::ClusterClient;
use redis::cluster_async::ClusterConnection;
use redis::cluster_routing::{
    MultipleNodeRoutingInfo, Route, RoutingInfo, SingleNodeRoutingInfo, SlotAddr,
};
use redis::{
    AsyncConnectionConfig, Client, Cmd, ConnectionInfo, ErrorKind, FromRedisValue,
    IntoConnectionInfo, Pipeline, RedisConnectionInfo, RedisError, RedisResult, Value, cmd,
};
use tokio::time::timeout;

use crate::pool::Pool;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const REPLY_TIMEOUT: Duration = Duration::from_secs(15);

#[derive(Clone)]
pub(super) enum Servers {
    Single(ConnectionInfo),
    Cluster(Box<ClusterClient>),
    Sentinel { sentinels: Vec<ConnectionInfo>, service: String, login: RedisConnectionInfo },
}

enum Connection {
    Single(MultiplexedConnection),
    Cluster(ClusterConnection),
}

/// Which primary of a cluster to talk to. Elsewhere there is only one.
pub(super) type Node = SingleNodeRoutingInfo;

pub(super) fn node_of(key: &str) -> Node {
    Node::SpecificNode(Route::with_key(key, SlotAddr::Master))
}

pub(super) struct Link {
    servers: Servers,
    pub(super) location: String,
    pool: Pool<Connection>,
}

impl Link {
    pub(super) fn new(servers: Servers, location: String, size: usize) -> Self {
        Self { servers, location, pool: Pool::new(size) }
    }

    pub(super) async fn ask<T: FromRedisValue>(&self, node: Node, command: Cmd) -> RedisResult<T> {
        let (reply,) = self.send(node, redis::pipe().add_command(command)).await?;
        Ok(reply)
    }

    /// Sends commands in one round trip on one connection, which `WAIT` relies on.
    pub(super) async fn send<T: FromRedisValue>(
        &self,
        node: Node,
        commands: &Pipeline,
    ) -> RedisResult<T> {
        let count = commands.len();
        let replies = self.using(|mut connection| async move {
            let replies = match &mut connection {
                Connection::Single(single) => single.req_packed_commands(commands, 0, count).await,
                Connection::Cluster(cluster) => {
                    cluster.route_pipeline(commands.clone(), 0, count, node).await
                }
            };
            let replies = replies?.into_iter().map(Value::extract_error);
            Ok((connection, replies.collect::<RedisResult<_>>()?))
        });
        Ok(T::from_redis_value(Value::Array(replies.await?))?)
    }

    pub(super) async fn primaries(&self) -> RedisResult<Vec<Node>> {
        self.using(|mut connection| async move {
            let Connection::Cluster(cluster) = &mut connection else {
                return Ok((connection, vec![Node::RandomPrimary]));
            };
            let all = RoutingInfo::MultiNode((MultipleNodeRoutingInfo::AllMasters, None));
            let replies = cluster.route_command(cmd("PING"), all).await?;
            let node = |(address, _): (String, Value)| {
                let (host, port) = address.rsplit_once(':')?;
                Some(Node::ByAddress { host: host.to_owned(), port: port.parse().ok()? })
            };
            let nodes: Option<_> = Vec::from_redis_value(replies)?.into_iter().map(node).collect();
            Ok((connection, nodes.ok_or((ErrorKind::Parse, "a node's address has no port"))?))
        })
        .await
    }

    async fn using<T, F>(&self, work: impl FnOnce(Connection) -> F) -> RedisResult<T>
    where
        F: Future<Output = RedisResult<(Connection, T)>>,
    {
        let _turn = self.pool.turn().await.map_err(io::Error::other)?;
        let attempt = async {
            match self.pool.take() {
                Some(connection) => work(connection).await,
                None => work(self.connect().await?).await,
            }
        };
        let result = timeout(REPLY_TIMEOUT, attempt).await.map_err(io::Error::from);
        let result = result.unwrap_or_else(|error| Err(error.into()));
        let (connection, answer) = result.inspect_err(|_| self.pool.clear())?;
        self.pool.keep(connection);
        Ok(answer)
    }

    async fn connect(&self) -> RedisResult<Connection> {
        Ok(match &self.servers {
            Servers::Single(info) => Connection::Single(dial(info.clone()).await?),
            Servers::Cluster(client) => Connection::Cluster(client.get_async_connection().await?),
            Servers::Sentinel { sentinels, service, login } => {
                let searches =
                    sentinels.iter().map(|at| Box::pin(find_primary(at, service, login)));
                Connection::Single(select_ok(searches).await?.0)
            }
        })
    }

    pub(super) fn fault(&self, error: &RedisError) -> Fault {
        let fault = |kind| Fault::new(kind, format!("{}: {error}", self.location));
        let says = |words: &[&str]| words.iter().any(|word| error.to_string().contains(word));
        let is_single = matches!(self.servers, Servers::Single(_));
        let cause = error.source().and_then(|source| source.downcast_ref::<io::Error>());
        match (error.code(), error.kind()) {
            (Some("READONLY"), _) if is_single => {
                fault(FaultKind::Failed).with_hint("this server is a replica; use the primary")
            }
            (Some("MOVED"), _) if is_single => {
                fault(FaultKind::Invalid).with_hint("this is a cluster; use redis+cluster://")
            }
            (Some("WRONGTYPE"), _) => fault(FaultKind::Damaged)
                .with_hint("something else uses this key; choose another key prefix"),
            (Some("NOAUTH" | "WRONGPASS" | "NOPERM" | "DENIED"), _)
            | (_, ErrorKind::AuthenticationFailed) => fault(FaultKind::Denied),
            // A cluster's client passes on only the text of what a node said.
            _ if says(&[
                "NOAUTH",
                "WRONGPASS",
                "authentication failed",
                "certificate",
                "Authentication required",
                "DB index",
                "can't run this command",
            ]) || cause.is_some_and(|cause| cause.kind() == io::ErrorKind::InvalidData) =>
            {
                fault(FaultKind::Denied)
            }
            (
                Some(
                    "LOADING" | "BUSY" | "TRYAGAIN" | "CLUSTERDOWN" | "MASTERDOWN" | "READONLY"
                    | "MOVED" | "ASK" | "NOREPLICAS" | "UNBLOCKED",
                ),
                _,
            )
            | (_, ErrorKind::Io | ErrorKind::ClusterConnectionNotFound) => {
                fault(FaultKind::Unreachable)
            }
            _ if error.is_connection_dropped() || says(&["max number of clients"]) => {
                fault(FaultKind::Unreachable)
            }
            (_, ErrorKind::InvalidClientConfig | ErrorKind::MasterNameNotFoundBySentinel) => {
                fault(FaultKind::Invalid)
            }
            _ => fault(FaultKind::Failed),
        }
    }
}

async fn dial(info: ConnectionInfo) -> RedisResult<MultiplexedConnection> {
    // rustls panics if two providers are compiled in and the application chose neither.
    if matches!(info.addr(), redis::ConnectionAddr::TcpTls { .. }) {
        #[allow(deprecated, reason = "ring is the provider that sqlx already brings")]
        let _ = rustls::crypto::ring::default_provider().install_default();
    }
    let config = AsyncConnectionConfig::new().set_connection_timeout(Some(CONNECT_TIMEOUT));
    let config = config.set_response_timeout(None);
    Client::open(info)?.get_multiplexed_async_connection_with_config(&config).await
}

/// Connects to the server that one sentinel names, if that server agrees that it is the primary.
async fn find_primary(
    sentinel: &ConnectionInfo,
    service: &str,
    login: &RedisConnectionInfo,
) -> RedisResult<MultiplexedConnection> {
    let ask = |sentinel| async move {
        let mut question = cmd("SENTINEL");
        question.arg("get-master-addr-by-name").arg(service);
        question.query_async::<Option<(String, u16)>>(&mut dial(sentinel).await?).await
    };
    let address = match ask(sentinel.clone()).await {
        Err(error) if error.code() == Some("NOAUTH") => {
            ask(sentinel.clone().set_redis_settings(login.clone().set_db(0))).await?
        }
        answer => answer?,
    };
    let unknown = (ErrorKind::MasterNameNotFoundBySentinel, "no sentinel knows this service");
    let info = address.ok_or(unknown)?.into_connection_info()?.set_redis_settings(login.clone());
    let mut connection = dial(info).await?;
    // A user who may not ask still learns of a replica, by the first write.
    let role: Vec<Value> = cmd("ROLE").query_async(&mut connection).await.unwrap_or_default();
    match role.first() {
        Some(Value::BulkString(role)) if role != b"master" => {
            Err(io::Error::other("a failover is under way").into())
        }
        _ => Ok(connection),
    }
}
