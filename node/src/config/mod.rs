//! The flags that every server has. `layers` gives each flag its variable and its key in a file.

mod layers;

use std::net::{IpAddr, SocketAddr, TcpListener, ToSocketAddrs};
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::http::HeaderName;
use d1sync_proto::{Pid, Subject, XmlLimits};
use ipnet::IpNet;
pub use layers::{Effective, Setting, parse, read_toml};
use tokio::time::Instant;

use crate::access::{Gatekeeper, Secret};
use crate::client::BaseUrl;
use crate::disk::DataDir;
use crate::http::{Door, Listener};
use crate::metrics;
use crate::tls::{Peers, Tls, TlsFiles};

#[derive(Debug, Clone, clap::Args)]
pub struct ServerConfig {
    /// Where this server keeps its data; made if it does not exist
    #[arg(long, value_name = "DIR")]
    pub data_dir: PathBuf,

    /// The address to serve on; with port 0, a free port is chosen
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8080")]
    pub listen: String,

    /// The base URL by which others reach this server [default: from --listen]
    #[arg(long, value_name = "URL")]
    pub public_url: Option<BaseUrl>,

    /// An address or network of proxies that end TLS; without --tls-cert, needed off loopback
    #[arg(long, value_name = "CIDR", value_delimiter = ',', value_parser = network)]
    pub trusted_proxy: Vec<IpNet>,

    /// The header in which those proxies pass on a client's certificate, as URL-encoded PEM
    #[arg(long, value_name = "NAME")]
    pub proxy_cert_header: Option<HeaderName>,

    /// The certificate to show to the nodes that this one calls [default: --tls-cert]
    #[arg(long, value_name = "FILE")]
    pub client_cert: Option<PathBuf>,

    /// Its private key [default: in the certificate's file]
    #[arg(long, value_name = "FILE", requires = "client_cert")]
    pub client_key: Option<PathBuf>,

    /// A further issuer of bearer tokens: its RSA public key or certificate, in PEM
    #[arg(long, value_name = "FILE", value_delimiter = ',')]
    pub token_issuer: Vec<PathBuf>,

    /// A subject that has an admin's rights here
    #[arg(long, value_name = "SUBJECT")]
    pub admin_subject: Vec<Subject>,

    /// The admin secret [default: made at first start, in DIR/admin-token]
    #[arg(long, value_name = "SECRET")]
    pub admin_token: Option<Secret>,

    #[command(flatten, next_help_heading = "Limits")]
    pub limits: Limits,

    /// The most connections at once; more wait to be accepted
    #[arg(long, value_name = "N", default_value_t = 4096)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1_000_000))]
    pub max_connections: u32,

    /// The most connections from one address, proxies aside [default: 256; on loopback, no limit]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    pub max_connections_per_address: Option<u32>,

    /// From the flags that servers share with commands.
    #[arg(skip)]
    pub tls: TlsFiles,
}

impl ServerConfig {
    /// Opens `--listen`. Blocks.
    pub fn listener(&self) -> anyhow::Result<Listener> {
        self.listener_for(Peers::Anyone)
    }

    pub fn listener_for(&self, peers: Peers) -> anyhow::Result<Listener> {
        let socket = bind(&self.listen)?;
        Ok(Listener { door: self.door(socket.local_addr()?, peers)?, socket })
    }

    /// All that a start checks, short of taking the port and the data directory. Blocks.
    pub fn check(&self, role: &str) -> anyhow::Result<()> {
        self.door(resolve(&self.listen)?, Peers::Anyone)?;
        self.client_tls()?;
        // Given a secret, it writes none.
        let secret = self.admin_token.clone().map_or_else(Secret::generate, Ok)?;
        Gatekeeper::open(&Self { admin_token: Some(secret), ..self.clone() })?;
        DataDir::check(&self.data_dir, role)
    }

    pub fn metrics(&self, role: &'static str, door: &Door, client: &Tls) -> metrics::Server {
        let certificates = vec![("listen", door.tls.clone()), ("client", client.clone())];
        metrics::Server { role, data_dir: self.data_dir.clone(), certificates }
    }

    /// Without a certificate it stays on loopback, or behind a proxy.
    fn door(&self, address: SocketAddr, peers: Peers) -> anyhow::Result<Door> {
        let tls = Tls::open(&self.tls, peers)?;
        ensure!(
            tls.has_certificate() || address.ip().is_loopback() || !self.trusted_proxy.is_empty(),
            "cannot listen on {}: plain HTTP is for loopback only; give --tls-cert, or name the \
             proxy that ends TLS with --trusted-proxy",
            self.listen
        );
        ensure!(
            self.proxy_cert_header.is_none()
                || !self.trusted_proxy.is_empty() && !self.tls.tls_ca.is_empty(),
            "--proxy-cert-header needs --trusted-proxy and --tls-ca"
        );
        Ok(Door {
            tls,
            proxies: self.trusted_proxy.clone(),
            certificate_header: self.proxy_cert_header.clone(),
            max_streams: 100,
            max_connections: self.max_connections,
            max_connections_per_address: self.max_connections_per_address,
        })
    }

    /// For the calls that this server makes. Blocks.
    pub fn client_tls(&self) -> anyhow::Result<Tls> {
        Tls::open(&self.tls.or_with(&self.client_cert, &self.client_key), Peers::Anyone)
    }

    /// `--public-url`, or else `path` on the address that was bound.
    pub fn base_url(&self, bound: SocketAddr, path: &str) -> String {
        let scheme = if self.tls.tls_cert.is_some() { "https" } else { "http" };
        let own = || format!("{scheme}://{bound}{path}");
        self.public_url.as_ref().map_or_else(own, BaseUrl::to_string)
    }
}

pub fn bind(address: &str) -> anyhow::Result<TcpListener> {
    TcpListener::bind(address).with_context(|| format!("cannot listen on {address}"))
}

/// The address that [`bind`] would try first.
pub fn resolve(address: &str) -> anyhow::Result<SocketAddr> {
    let cannot = || format!("cannot listen on {address}");
    address.to_socket_addrs().with_context(cannot)?.next().with_context(cannot)
}

/// What outside input may cost us.
#[derive(Debug, Clone, Copy, clap::Args)]
pub struct Limits {
    /// The longest identifier, in characters
    #[arg(long, value_name = "N", default_value_t = Pid::MAX_CHARS as u64)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..=Pid::MAX_CHARS as u64))]
    pub max_identifier_chars: u64,

    /// The largest system metadata or node document, at most 16MiB
    #[arg(long, value_name = "SIZE", default_value = "4MiB", value_parser = document_size)]
    pub max_document_size: u64,

    /// The largest page of a listing
    #[arg(long, value_name = "SIZE", default_value = "256MiB", value_parser = size)]
    pub max_listing_size: u64,

    /// The largest object to store
    #[arg(long, value_name = "SIZE", default_value = "1GiB", value_parser = size)]
    pub max_object_size: u64,

    /// The deepest nesting of XML elements
    #[arg(long, value_name = "N", default_value_t = 256)]
    #[arg(value_parser = clap::value_parser!(u16).range(8..=1024))]
    pub max_xml_depth: u16,

    /// The time that a peer gets for a transfer, plus a second for each 64 KiB that it sends
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration)]
    pub request_timeout: Duration,
}

impl Limits {
    /// What the flags have by default, for commands that do not offer them.
    pub fn usual() -> Result<Self, clap::Error> {
        let flags = <Self as clap::Args>::augment_args(clap::Command::new("limits"));
        clap::FromArgMatches::from_arg_matches(&flags.try_get_matches_from([""])?)
    }

    pub fn xml(&self) -> XmlLimits {
        XmlLimits { max_depth: self.max_xml_depth.into(), max_bytes: self.max_document_size }
    }

    /// The time allowed so far for a transfer. It grows with the bytes, so that a large object has
    /// time enough, and a peer that drips bytes runs out of it.
    pub fn time_for(&self, bytes_so_far: u64) -> Duration {
        self.request_timeout + Duration::from_secs(bytes_so_far / (64 << 10))
    }

    /// For the next piece of a transfer. A large start must not buy a silent peer hours.
    pub fn deadline(&self, began: Instant, bytes_so_far: u64) -> Instant {
        (began + self.time_for(bytes_so_far)).min(Instant::now() + self.request_timeout)
    }

    /// Checks an identifier against the schema's rules and our own limit.
    pub fn identifier(&self, text: &str) -> Result<Pid, String> {
        let pid: Pid = text.parse().map_err(|error| format!("{error}"))?;
        let (length, limit) = (text.chars().count() as u64, self.max_identifier_chars);
        if length > limit {
            return Err(format!(
                "the identifier has {length} characters, and the limit is {limit}"
            ));
        }
        Ok(pid)
    }
}

/// Reads a size like `4MiB` or `1000`.
pub fn size(text: &str) -> Result<u64, String> {
    match text.parse::<bytesize::ByteSize>() {
        Ok(size) if size.as_u64() > 0 => Ok(size.as_u64()),
        _ => Err("expected a size above zero, like 4MiB".to_owned()),
    }
}

/// A record has to fit in a Raft entry, with room to spare.
fn document_size(text: &str) -> Result<u64, String> {
    Some(size(text)?).filter(|&bytes| bytes <= 16 << 20).ok_or("the most is 16MiB".to_owned())
}

/// Reads a time like `30s` or `1h 30m`.
pub fn duration(text: &str) -> Result<Duration, String> {
    const TEN_YEARS: Duration = Duration::from_hours(10 * 366 * 24);
    let duration = humantime::parse_duration(text).ok().filter(|&duration| duration <= TEN_YEARS);
    duration
        .ok_or("expected a time with its unit, like 500ms, 30s or 7d, of ten years at most".into())
}

pub fn network(text: &str) -> Result<IpNet, String> {
    let parsed = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    parsed.map_err(|_| "expected an address or a network, like 10.0.0.0/8".to_owned())
}
