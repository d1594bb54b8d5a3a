//! Reads a server's URL without ever repeating its password.

use dunlin_core::{Address, Fault};
use percent_encoding::percent_decode_str;
use url::Url;

pub(crate) fn parse(address: &Address, schemes: [&str; 2]) -> Result<Url, Fault> {
    let text = address.expose();
    let url = match Url::parse(text) {
        // Socket URLs often have a user and no host.
        Err(url::ParseError::EmptyHost) => Url::parse(&text.replacen("@/", "@localhost/", 1)),
        parsed => parsed,
    };
    let url = url.map_err(|error| invalid(address, &error.to_string()))?;
    if !schemes.contains(&url.scheme()) || !url.has_authority() {
        return Err(Fault::invalid(format!("{address} does not start with {}://", schemes[0])));
    }
    // A password of digits and then `/`, `?` or `#` parses, as a port and what follows it.
    let is_cut_short = url.fragment().is_some()
        || url.path().contains('@')
        || url.query_pairs().any(|(key, _)| key.contains('@'));
    if is_cut_short {
        return Err(invalid(address, "it has a stray `#` or `@`"));
    }
    Ok(url)
}

pub(crate) fn invalid(address: &Address, why: &str) -> Fault {
    Fault::invalid(format!("{address} is not a valid URL: {why}")).with_hint(
        "percent-encode special characters in the password: `#` as %23, `/` as %2F, `?` as %3F, \
         `@` as %40 and `%` as %25",
    )
}

pub(crate) fn password(url: &Url) -> Option<String> {
    Some(percent_decode_str(url.password()?).decode_utf8_lossy().into_owned())
}
