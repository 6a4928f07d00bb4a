//! Who may connect to a listener, and what is believed about where a request comes from.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};

use axum::http::{Extensions, HeaderMap, HeaderName, Method};
use d1sync_proto::url::decode_path_segment;
use ipnet::IpNet;

use crate::access::{Certificate, Credentials, Denial, Secret};
use crate::lock;
use crate::tls::Tls;

const CONNECTIONS_PER_ADDRESS: u32 = 256;

pub struct Door {
    pub tls: Tls,
    pub proxies: Vec<IpNet>,
    pub certificate_header: Option<HeaderName>,
    /// Requests at once on one HTTP/2 connection.
    pub max_streams: u32,
    pub max_connections: u32,
    pub max_connections_per_address: Option<u32>,
}

/// In the extensions of every request.
#[derive(Clone)]
pub struct Origin {
    pub address: IpAddr,
    /// Zero behind a proxy.
    pub port: u16,
    pub credentials: Result<Credentials, Denial>,
}

impl Origin {
    pub fn of(extensions: &Extensions) -> Result<Self, Denial> {
        let lost = || Denial::Other("the request did not come through a listener".to_owned());
        extensions.get().cloned().ok_or_else(lost)
    }
}

impl Door {
    /// For the cluster port, which has no proxies and few callers.
    pub fn for_coordinators(tls: Tls) -> Self {
        Self {
            tls,
            proxies: Vec::new(),
            certificate_header: None,
            max_streams: 1024,
            max_connections: 4096,
            max_connections_per_address: None,
        }
    }

    fn is_proxy(&self, peer: IpAddr) -> bool {
        self.proxies.iter().any(|network| network.contains(&peer))
    }

    /// How many connections `peer` may have. Plain HTTP is for loopback and proxies only.
    pub(super) fn connections_for(&self, peer: IpAddr) -> u32 {
        match self.max_connections_per_address {
            _ if self.is_proxy(peer) => u32::MAX,
            stated if peer.is_loopback() => stated.unwrap_or(u32::MAX),
            stated if self.tls.has_certificate() => stated.unwrap_or(CONNECTIONS_PER_ADDRESS),
            _ => 0,
        }
    }

    /// `shown` is the certificate from the connection's own handshake.
    pub(super) fn origin(
        &self,
        peer: SocketAddr,
        shown: Option<&Arc<Certificate>>,
        method: &Method,
        headers: &HeaderMap,
    ) -> Origin {
        let (peer, port) = (peer.ip(), peer.port());
        let certificate = match self.certificate(peer, shown, headers) {
            // A browser shows its user's certificate whichever page has made the request.
            Ok(Some(_)) if !method.is_safe() && is_from_another_site(headers) => {
                Err("a page of another site cannot make changes with your certificate".to_owned())
            }
            other => other,
        };
        let certificate = certificate.map_err(Denial::Other);
        let token = Secret::presented(headers);
        // Only the last address is the proxy's own word.
        let forwarded = headers.get_all("x-forwarded-for").iter().next_back();
        let forwarded =
            forwarded.and_then(|all| all.to_str().ok()?.rsplit(',').next()?.trim().parse().ok());
        Origin {
            address: forwarded.filter(|_| self.is_proxy(peer)).unwrap_or(peer),
            port: if self.is_proxy(peer) { 0 } else { port },
            credentials: certificate.map(|certificate| Credentials { token, certificate }),
        }
    }

    fn certificate(
        &self,
        peer: IpAddr,
        shown: Option<&Arc<Certificate>>,
        headers: &HeaderMap,
    ) -> Result<Option<Arc<Certificate>>, String> {
        let passed_on = self.certificate_header.iter().flat_map(|name| headers.get_all(name));
        let passed_on: Vec<_> = passed_on.filter(|value| !value.is_empty()).collect();
        match (self.is_proxy(peer), &passed_on[..]) {
            (false, []) => Ok(shown.cloned()),
            (false, _) => {
                Err(format!("{peer} is no trusted proxy, and may not pass on a certificate"))
            }
            // A proxy's own certificate must not become that of everyone who calls through it.
            (true, []) => Ok(None),
            (true, [value]) => {
                let pem = value.to_str().ok().and_then(decode_path_segment).unwrap_or_default();
                self.tls.verify_forwarded(pem.as_bytes()).map(Arc::new).map(Some)
            }
            (true, _) => Err("the proxy has passed on more than one certificate".to_owned()),
        }
    }
}

/// Browsers say this themselves, and no page can alter it.
fn is_from_another_site(headers: &HeaderMap) -> bool {
    headers.get("sec-fetch-site").is_some_and(|site| site != "same-origin" && site != "none")
}

/// The open connections of each address.
#[derive(Default)]
pub(super) struct Census(Mutex<HashMap<IpAddr, u32>>);

/// Counts one connection for as long as it lives.
pub(super) struct Counted(Arc<Census>, IpAddr);

impl Census {
    pub(super) fn count(self: &Arc<Self>, peer: IpAddr, most: u32) -> Option<Counted> {
        let mut open = lock(&self.0);
        let count = open.get(&peer).copied().unwrap_or(0);
        (count < most).then(|| {
            open.insert(peer, count + 1);
            Counted(self.clone(), peer)
        })
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        let mut open = lock(&self.0.0);
        if let Some(count) = open.remove(&self.1).filter(|&count| count > 1) {
            open.insert(self.1, count - 1);
        }
    }
}
