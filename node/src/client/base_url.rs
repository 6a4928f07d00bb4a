use std::fmt;
use std::str::FromStr;

use d1sync_proto::excerpt;
use url::{Host, Url};

/// Where a node's API starts, like `https://example.org/mn`: no version and no final slash.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BaseUrl(Url);

impl BaseUrl {
    /// For a server that is no DataONE node, on which `/v2` is a folder like any other.
    pub fn verbatim(text: &str) -> Result<Self, String> {
        let is_http = |url: &Url| matches!(url.scheme(), "http" | "https");
        let Some(mut url) = Url::parse(text).ok().filter(is_http) else {
            let text = excerpt(text, 200);
            return Err(format!("{text:?} is not a URL that starts with http:// or https://"));
        };
        if !url.username().is_empty() || url.password().is_some() || url.query().is_some() {
            return Err("a base URL cannot have a user name, a password or a query".to_owned());
        }
        url.set_fragment(None);
        Ok(Self(url))
    }

    pub fn is_https(&self) -> bool {
        self.0.scheme() == "https"
    }

    pub fn is_loopback(&self) -> bool {
        match self.0.host() {
            Some(Host::Domain(name)) => name == "localhost",
            Some(Host::Ipv4(address)) => address.is_loopback(),
            Some(Host::Ipv6(address)) => address.is_loopback(),
            None => false,
        }
    }

    /// Whether what is sent there is safe from those along the way.
    pub fn is_private(&self) -> bool {
        self.is_https() || self.is_loopback()
    }

    pub(super) fn path(&self) -> &str {
        self.0.path()
    }

    /// In lower case.
    pub fn host(&self) -> &str {
        self.0.host_str().unwrap_or_default()
    }

    /// The scheme, host and port.
    pub fn origin(&self) -> String {
        self.0.origin().ascii_serialization()
    }

    /// With `path`, if it was given with none.
    pub fn or_path(mut self, path: &str) -> Self {
        if self.0.path() == "/" {
            self.0.set_path(path);
        }
        self
    }
}

impl FromStr for BaseUrl {
    type Err = String;

    /// People paste the URL of a node document as often as the base URL, so both are read.
    fn from_str(text: &str) -> Result<Self, String> {
        let Self(mut url) = Self::verbatim(text)?;
        let path = url.path().trim_end_matches('/');
        let tails = ["/v1/node", "/v2/node", "/v1", "/v2"];
        let base = tails.iter().find_map(|tail| path.strip_suffix(tail)).unwrap_or(path).to_owned();
        url.set_path(&base);
        Ok(Self(url))
    }
}

impl fmt::Display for BaseUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.as_str().trim_end_matches('/'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_version_and_a_final_slash_are_dropped() {
        for tail in ["", "/", "/v2", "/v1/", "/v2/node"] {
            let url: BaseUrl = format!("https://a.invalid/d1/mn{tail}").parse().unwrap();
            assert_eq!(url.to_string(), "https://a.invalid/d1/mn");
        }
    }

    #[test]
    fn what_is_no_plain_http_url_is_refused() {
        for text in ["localhost:8080", "file:///etc", "http://u:p@a.invalid", "http://a.invalid?x"]
        {
            assert!(text.parse::<BaseUrl>().is_err(), "{text}");
        }
    }
}
