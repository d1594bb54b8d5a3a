//! What the stores behind a network share: URLs, and holders as JSON.

use dunlin_core::{Address, Fault, FaultKind, Holder};
use url::Url;

#[cfg(any(feature = "redis", feature = "etcd"))]
pub(crate) mod keyed;

/// `reason` must not quote the URL, any part of which may be a misplaced password.
pub(crate) fn bad_url(reason: impl std::fmt::Display) -> Fault {
    Fault::invalid(format!("the store's URL is not valid: {reason}")).with_hint(
        "percent-encode special characters in a password: @ as %40, / as %2F, ? as %3F, \
         # as %23, % as %25",
    )
}

/// Parses a URL with one host, and one of `schemes`.
pub(crate) fn parse_url(address: &Address, schemes: &[&str]) -> Result<Url, Fault> {
    let text = address.expose();
    let has_scheme = address.scheme().is_some_and(|scheme| {
        schemes.contains(&scheme.as_str()) && text[scheme.len()..].starts_with("://")
    });
    if !has_scheme {
        return Err(bad_url(format!("it must start with {}://", schemes.join(":// or "))));
    }
    let url = match Url::parse(text) {
        // Socket URLs often have a user and no host.
        Err(url::ParseError::EmptyHost) => Url::parse(&text.replacen("@/", "@localhost/", 1)),
        parsed => parsed,
    };
    let url = url.map_err(bad_url)?;
    // A raw `/`, `?` or `#` in a password ends the host early, and may still parse.
    let takes_at_sign = |key: &str| {
        ["user", "pass", "host", "ssl", "socket", "options", "prefix", "app"]
            .iter()
            .any(|word| key.contains(word))
    };
    let is_cut_short = url.fragment().is_some()
        || (url.has_host() && url.path().contains('@'))
        || url
            .query_pairs()
            .any(|(key, value)| key.contains('@') || (value.contains('@') && !takes_at_sign(&key)));
    if is_cut_short { Err(bad_url("it has a stray @ or #")) } else { Ok(url) }
}

pub(crate) fn holder_to_json(holder: &Holder) -> Result<String, Fault> {
    serde_json::to_string(holder).map_err(Fault::failed)
}

pub(crate) fn holder_from_json(json: &[u8]) -> Result<Holder, Fault> {
    serde_json::from_slice(json).map_err(|error| {
        Fault::new(FaultKind::Damaged, format!("the lock's holder cannot be read: {error}"))
    })
}
