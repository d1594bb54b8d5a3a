//! What the key-value stores share: URLs with several hosts, and names inside keys.

use dunlin_core::{Address, Fault, Namespace};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use url::Url;

use super::{bad_url, parse_url};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');

/// A namespace as part of a key, free of separators, braces and wildcards.
pub(crate) fn escape(namespace: &Namespace) -> String {
    utf8_percent_encode(namespace.as_str(), ESCAPED).to_string()
}

/// Undoes [`escape`]. `None` for text that it cannot have written.
pub(crate) fn unescape(text: &str) -> Option<Namespace> {
    let namespace = Namespace::from(decode(text));
    (escape(&namespace) == text).then_some(namespace)
}

pub(crate) fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

/// A URL of the form `scheme://[user:password@]host[:port][,host[:port]…][/path][?query]`.
pub(crate) struct HostList {
    /// The URL with its first host only.
    pub(crate) url: Url,
    pub(crate) hosts: Vec<(String, u16)>,
}

impl HostList {
    pub(crate) fn parse(address: &Address, scheme: &str, default_port: u16) -> Result<Self, Fault> {
        let text = address.expose();
        let start = text.find("://").map_or(0, |at| at + 3);
        let end = text[start..].find(['/', '?', '#']).map_or(text.len(), |at| start + at);
        let start = text[start..end].rfind('@').map_or(start, |at| start + at + 1);
        let (mut first, mut hosts) = (None, Vec::new());
        for host in text[start..end].split(',') {
            let single = format!("{}{host}{}", &text[..start], &text[end..]);
            let url = parse_url(&single.into(), &[scheme])?;
            let name = url.host_str().filter(|_| !host.is_empty());
            let name = name.ok_or_else(|| bad_url("a host is missing"))?;
            hosts.push((name.to_owned(), url.port().unwrap_or(default_port)));
            first.get_or_insert(url);
        }
        Ok(Self { url: first.ok_or_else(|| bad_url("a host is missing"))?, hosts })
    }

    /// The URL without credentials and query.
    pub(crate) fn location(&self) -> String {
        let hosts: Vec<_> =
            self.hosts.iter().map(|(host, port)| format!("{host}:{port}")).collect();
        let path = self.url.path().trim_end_matches('/');
        format!("{}://{}{path}", self.url.scheme(), hosts.join(","))
    }
}
