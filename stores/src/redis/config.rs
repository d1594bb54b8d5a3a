//! Reads Redis URLs.

use dunlin_core::{Address, Fault};
use redis::cluster::ClusterClient;
use redis::{ConnectionAddr, ConnectionInfo, IntoConnectionInfo, RedisConnectionInfo};
use url::Url;

use super::link::Servers;
use crate::Options;
use crate::network::keyed::{HostList, decode};
use crate::network::{bad_url, parse_url};

/// How a store uses its servers.
#[derive(Clone)]
pub(super) struct Config {
    pub(super) prefix: String,
    pub(super) allow_eviction: bool,
    pub(super) wait_replicas: u32,
    pub(super) wait_disk: bool,
}

impl Config {
    pub(super) fn new(options: &Options) -> Self {
        let (prefix, allow_eviction) = (options.key_prefix.clone(), options.allow_eviction);
        Self { prefix, allow_eviction, wait_replicas: 0, wait_disk: false }
    }

    /// An unknown option is refused, since a misspelled `wait_replicas` would go unnoticed.
    fn read_query(&mut self, url: &Url) -> Result<(), Fault> {
        for (key, value) in url.query_pairs() {
            let wrong = |expected| bad_url(format!("`{key}` must be {expected}"));
            let flag = || match &*value {
                "true" | "1" => Ok(true),
                "false" | "0" => Ok(false),
                _ => Err(wrong("true or false")),
            };
            match &*key {
                "prefix" => self.prefix = value.to_string(),
                "allow_eviction" => self.allow_eviction |= flag()?,
                "wait_disk" => self.wait_disk = flag()?,
                "wait_replicas" => {
                    self.wait_replicas = value.parse().map_err(|_| wrong("a number"))?
                }
                "db" | "user" | "pass" if url.scheme().ends_with("unix") => {}
                "protocol" | "sentinel_password" => {}
                _ => {
                    return Err(bad_url(
                        "it has an option other than prefix, allow_eviction, wait_replicas, \
                         wait_disk and sentinel_password",
                    ));
                }
            }
        }
        Ok(())
    }
}

/// The servers that a URL names, and their location. Its options go into `config`.
pub(super) fn parse(address: &Address, config: &mut Config) -> Result<(Servers, String), Fault> {
    let (servers, location, url) = match address.scheme().as_deref() {
        Some(scheme @ "redis+cluster") => {
            let list = HostList::parse(address, scheme, 6379)?;
            (cluster(&list)?, list.location(), list.url)
        }
        Some(scheme @ "redis+sentinel") => {
            let list = HostList::parse(address, scheme, 26379)?;
            (sentinel(&list)?, list.location(), list.url)
        }
        _ => {
            let url = parse_url(address, &["redis", "rediss", "redis+unix", "unix"])?;
            let info = url.clone().into_connection_info();
            let info =
                info.map_err(|_| bad_url("it needs a host, and a number as its database"))?;
            let settings = info.redis_settings().clone().set_skip_set_lib_name();
            let location = location(&info);
            (Servers::Single(info.set_redis_settings(settings)), location, url)
        }
    };
    config.read_query(&url)?;
    Ok((servers, location))
}

pub(super) fn location(info: &ConnectionInfo) -> String {
    format!("redis://{}/{}", info.addr(), info.redis_settings().db())
}

fn cluster(list: &HostList) -> Result<Servers, Fault> {
    if !matches!(list.url.path(), "" | "/" | "/0") {
        return Err(bad_url("a cluster has only database 0"));
    }
    let client = ClusterClient::builder(nodes(list, &login(&list.url))?);
    let client = client.retries(2).min_retry_wait(10).max_retry_wait(100).build();
    Ok(Servers::Cluster(Box::new(client.map_err(bad_url)?)))
}

fn sentinel(list: &HostList) -> Result<Servers, Fault> {
    let path = list.url.path().trim_matches('/');
    let (service, database) = path.split_once('/').unwrap_or((path, "0"));
    let Some(database) = database.parse().ok().filter(|_| !service.is_empty()) else {
        return Err(bad_url("it must end in /SERVICE or /SERVICE/DB"));
    };
    let mut sentinel_login = RedisConnectionInfo::default().set_skip_set_lib_name();
    if let Some((_, password)) = list.url.query_pairs().find(|(key, _)| key == "sentinel_password")
    {
        sentinel_login = sentinel_login.set_password(password);
    }
    Ok(Servers::Sentinel {
        sentinels: nodes(list, &sentinel_login)?,
        service: decode(service),
        login: login(&list.url).set_db(database),
    })
}

fn login(url: &Url) -> RedisConnectionInfo {
    let mut login = RedisConnectionInfo::default().set_skip_set_lib_name();
    if !url.username().is_empty() {
        login = login.set_username(decode(url.username()));
    }
    match url.password() {
        Some(password) => login.set_password(decode(password)),
        None => login,
    }
}

fn nodes(list: &HostList, login: &RedisConnectionInfo) -> Result<Vec<ConnectionInfo>, Fault> {
    let node = |(host, port): &(String, u16)| {
        let address = ConnectionAddr::Tcp(host.trim_matches(['[', ']']).to_owned(), *port);
        Ok(address.into_connection_info().map_err(bad_url)?.set_redis_settings(login.clone()))
    };
    list.hosts.iter().map(node).collect()
}
