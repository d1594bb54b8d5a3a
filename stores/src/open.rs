//! Chooses a store by its URL.

use std::path::PathBuf;
use std::sync::Arc;

use dunlin_core::{Address, Fault, Store};
use percent_encoding::percent_decode_str;

use crate::{FileStore, MemoryStore, Options};

const FORMS: &str = "use postgres://, mysql://, sqlite://, redis://, rediss://, redis+unix://, \
    redis+cluster://, redis+sentinel://, etcd://, file://PATH, a path or memory:";
const SCHEMES: [&str; 9] =
    ["postgres", "postgresql", "mysql", "mariadb", "sqlite", "redis", "rediss", "etcd", "memory"];

/// Builds the store, or names the Cargo feature that it needs.
macro_rules! behind {
    ($feature:literal, $store:expr) => {{
        #[cfg(feature = $feature)]
        let store: Result<Arc<dyn Store>, Fault> = Ok(Arc::new($store));
        #[cfg(not(feature = $feature))]
        let store = Err(Fault::invalid(concat!("this build has no ", $feature, " store"))
            .with_hint(concat!("turn on dunlin's `", $feature, "` Cargo feature")));
        store
    }};
}

/// The store at `address`. Nothing is connected to, opened or created until it is used.
///
/// ```
/// let store = dunlin_stores::open(&"history.jsonl".into(), &Default::default())?;
/// assert!(store.location().starts_with("file://"));
/// # Ok::<(), dunlin_core::Fault>(())
/// ```
pub fn open(address: &Address, options: &Options) -> Result<Arc<dyn Store>, Fault> {
    // Unused in a build with no driver.
    let _ = options;
    let text = address.expose();
    let Some(scheme) = address.scheme() else {
        return Ok(Arc::new(FileStore::new(bare_path(text)?)));
    };
    let rest = &text[scheme.len() + 1..];
    match scheme.as_str() {
        "memory" if matches!(rest, "" | "//") => Ok(Arc::new(MemoryStore::new())),
        "sqlite" if rest.trim_start_matches('/') == ":memory:" => Ok(Arc::new(MemoryStore::new())),
        "file" => Ok(Arc::new(FileStore::new(file_path(rest)?))),
        "sqlite" => behind!("sqlite", crate::SqliteStore::new(address.clone(), options)?),
        "postgres" | "postgresql" => {
            behind!("postgres", crate::PostgresStore::new(address.clone(), options)?)
        }
        "mysql" | "mariadb" => behind!("mysql", crate::MySqlStore::new(address.clone(), options)?),
        "redis" | "rediss" | "redis+unix" | "unix" | "redis+cluster" | "redis+sentinel" => {
            behind!("redis", crate::RedisStore::new(address.clone(), options)?)
        }
        "etcd" => behind!("etcd", crate::EtcdStore::new(address.clone(), options)?),
        _ => Err(Fault::invalid(format!("no store has a URL like this `{scheme}:` one"))
            .with_hint(FORMS)),
    }
}

/// A mistyped URL taken for a path would read as empty history, and put a password in a file name.
fn bare_path(text: &str) -> Result<PathBuf, Fault> {
    if text.trim().is_empty() {
        return Err(Fault::invalid("the store's URL is empty").with_hint(FORMS));
    }
    let after_drive = match text.as_bytes() {
        [letter, b':', b'\\' | b'/', ..] if letter.is_ascii_alphabetic() => &text[2..],
        _ => text,
    };
    let first = after_drive.split(['/', '\\']).next().unwrap_or_default();
    let is_scheme = |word: &str| SCHEMES.contains(&word.to_ascii_lowercase().as_str());
    let is_mistyped = after_drive.contains(":/")
        || first.contains([':', '@', '=', '$', '"', '\''])
        || is_scheme(text)
        || (!first.starts_with('.') && !first.is_empty() && text[first.len()..].starts_with("//"))
        || after_drive.split_once('@').is_some_and(|(before, _)| before.contains(':'));
    if is_mistyped {
        return Err(Fault::invalid("the store looks like a mistyped URL, not a file's path")
            .with_hint(format!("{FORMS}; if it is a path, start it with file://")));
    }
    Ok(text.into())
}

fn file_path(rest: &str) -> Result<PathBuf, Fault> {
    let path = percent_decode_str(rest.strip_prefix("//").unwrap_or(rest)).decode_utf8();
    match path {
        Ok(path) if !path.is_empty() => Ok(path.as_ref().into()),
        _ => Err(Fault::invalid("the store's file:// URL has no valid path")
            .with_hint("write file://PATH, with any % in it percent-encoded as %25")),
    }
}
