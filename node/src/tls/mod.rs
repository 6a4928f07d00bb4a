//! TLS in both directions. A [`Tls`] is one certificate and the authorities that go with it, read
//! from files and reloaded when they change. Each new connection uses what is current.

pub mod authority;
mod client;
mod material;
mod proxies;

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::ensure;
use d1sync_proto::{Subject, Timestamp};
use material::Material;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, UnixTime};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsAcceptor;

use crate::access::Certificate;
use crate::watched::Watched;

#[derive(Debug, Clone, Default, clap::Args)]
pub struct TlsFiles {
    /// A certificate and its chain, in PEM: what a server listens with, and what is shown as a client
    #[arg(long, global = true, value_name = "FILE")]
    pub tls_cert: Option<PathBuf>,

    /// Its private key [default: in the certificate's file]
    #[arg(long, global = true, value_name = "FILE")]
    pub tls_key: Option<PathBuf>,

    /// Authorities to trust, in PEM: for clients' certificates, and beside the system's for servers'
    #[arg(long, global = true, value_name = "FILE", value_delimiter = ',')]
    pub tls_ca: Vec<PathBuf>,
}

impl TlsFiles {
    /// With another certificate, if there is one.
    pub fn or_with(&self, cert: &Option<PathBuf>, key: &Option<PathBuf>) -> Self {
        match cert {
            Some(_) => Self { tls_cert: cert.clone(), tls_key: key.clone(), ..self.clone() },
            None => self.clone(),
        }
    }
}

/// Who is at the other end.
#[derive(Debug, Clone)]
pub enum Peers {
    /// A client needs no certificate, and a server may have one from the system's authorities.
    Anyone,
    /// The same, and a client may also show a proxy certificate, as grid jobs do.
    AnyoneOrTheirProxies,
    /// Each end has a certificate from our authorities, with our own subject or one of these. The
    /// subject matters, since the same authority may sign for members and users.
    Coordinators(Vec<Subject>),
}

#[derive(Clone)]
pub struct Tls {
    material: Arc<Watched<Material>>,
    peers: Peers,
    /// The only subject that a server may have, besides being good for its host.
    server: Option<Subject>,
}

/// A connection, with TLS or without.
pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

impl Tls {
    /// Blocks. With no files, it serves plain HTTP and trusts the system's authorities.
    pub fn open(files: &TlsFiles, peers: Peers) -> anyhow::Result<Self> {
        ensure!(
            files.tls_cert.is_some() || files.tls_key.is_none(),
            "a private key is given without its certificate"
        );
        let (files, for_loading) = (files.clone(), peers.clone());
        let paths = Material::paths(&files);
        let load = move |contents: &[Vec<u8>]| Material::load(&files, contents, &for_loading);
        Ok(Self { material: Watched::open(paths, load)?, peers, server: None })
    }

    /// For calls to one server. A handshake with any other fails before a request is sent.
    pub fn expecting(&self, server: Option<Subject>) -> Self {
        Self { server, ..self.clone() }
    }

    pub fn has_certificate(&self) -> bool {
        self.material.current().own.is_some()
    }

    /// When our own certificate ends.
    pub fn expiry(&self) -> Option<Timestamp> {
        self.material.current().own.as_ref().map(|own| own.certificate.expires)
    }

    /// What the servers that we call take us for.
    pub fn client_subject(&self) -> Option<Subject> {
        self.material.current().as_client()?.certificate.subject.clone()
    }

    /// The server's side of a handshake, if there is a certificate to serve with. The caller sets
    /// the deadline.
    pub async fn accept(
        &self,
        socket: impl Stream + 'static,
    ) -> Result<(Box<dyn Stream>, Option<Certificate>), String> {
        let Some(config) = self.material.current().server.clone() else {
            return Ok((Box::new(socket), None));
        };
        let stream = TlsAcceptor::from(config).accept(socket).await;
        let stream = stream.map_err(|error| error.to_string())?;
        let certificate = self.check_peer(stream.get_ref().1.peer_certificates())?;
        Ok((Box::new(stream), certificate))
    }

    /// Checks a chain that a proxy has seen in its own handshake, as if it had come in ours.
    pub fn verify_forwarded(&self, pem: &[u8]) -> Result<Certificate, String> {
        let chain = CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>();
        let (chain, material) = (chain.unwrap_or_default(), self.material.current());
        let (Some((own, others)), Some(verifier)) =
            (chain.split_first(), &material.client_verifier)
        else {
            return Err("the proxy's header holds no certificate in PEM".to_owned());
        };
        verifier
            .verify_client_cert(own, others, UnixTime::now())
            .map_err(|error| format!("the certificate from the proxy is not trusted: {error}"))?;
        self.holder_of(&chain)
    }

    /// Whom a verified chain stands for, and until when. Where proxies are not verified, nothing but
    /// its first certificate has been.
    fn holder_of(&self, chain: &[CertificateDer]) -> Result<Certificate, String> {
        let (proxies, rest) = match self.peers {
            Peers::AnyoneOrTheirProxies => proxies::split(chain),
            Peers::Anyone | Peers::Coordinators(_) => (&[][..], chain),
        };
        let mut holder = Certificate::from_der(rest.first().ok_or("the chain has only proxies")?)?;
        holder.expires =
            proxies::end_of(proxies).map_or(holder.expires, |it| it.min(holder.expires));
        Ok(holder)
    }

    fn check_peer(&self, chain: Option<&[CertificateDer]>) -> Result<Option<Certificate>, String> {
        let certificate =
            chain.filter(|chain| !chain.is_empty()).map(|chain| self.holder_of(chain));
        let certificate = certificate.transpose()?;
        if let Peers::Coordinators(others) = &self.peers {
            let subject = certificate.as_ref().and_then(|certificate| certificate.subject.clone());
            let subject = subject.unwrap_or_else(Subject::public);
            if !self.client_subject().iter().chain(others).any(|known| *known == subject) {
                return Err(format!("{subject:?} is not the subject of a coordinator"));
            }
        }
        Ok(certificate)
    }
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds without cmake")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
