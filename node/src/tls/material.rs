//! The certificate files at one moment, in the forms that rustls wants.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock, OnceLock};

use anyhow::{Context, anyhow, ensure};
use rustls::client::WebPkiServerVerifier;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::server::danger::ClientCertVerifier;
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{RootCertStore, ServerConfig};

use super::proxies::WithProxies;
use super::{Peers, TlsFiles, provider};
use crate::access::Certificate;

static SYSTEM_ROOTS: LazyLock<Vec<CertificateDer>> =
    LazyLock::new(|| rustls_native_certs::load_native_certs().certs);

pub struct Own {
    pub key: Arc<CertifiedKey>,
    pub certificate: Certificate,
}

pub struct Material {
    pub own: Option<Own>,
    pub server: Option<Arc<ServerConfig>>,
    pub client_verifier: Option<Arc<dyn ClientCertVerifier>>,
    roots: RootCertStore,
    trusts_system: bool,
    /// Made on first use, since most processes never need the system's authorities.
    server_verifier: OnceLock<Option<Arc<WebPkiServerVerifier>>>,
}

impl Material {
    /// The authorities, and then the certificate and its key.
    pub fn paths(files: &TlsFiles) -> Vec<PathBuf> {
        let own =
            files.tls_cert.iter().flat_map(|cert| [cert, files.tls_key.as_ref().unwrap_or(cert)]);
        files.tls_ca.iter().chain(own).cloned().collect()
    }

    pub fn load(files: &TlsFiles, contents: &[Vec<u8>], peers: &Peers) -> anyhow::Result<Self> {
        let paths = Self::paths(files);
        let each: Vec<_> = paths.iter().map(PathBuf::as_path).zip(contents).collect();
        let (authorities, own) = each.split_at(files.tls_ca.len());
        let mut roots = RootCertStore::empty();
        for &(path, pem) in authorities {
            for certificate in certificates(path, pem)? {
                roots.add(certificate).with_context(|| format!("in {}", path.display()))?;
            }
        }
        let own = match *own {
            [chain, key] => Some(Own::load(chain, key, peers)?),
            _ => None,
        };

        let is_open = !matches!(peers, Peers::Coordinators(_));
        let mut client_verifier = None;
        if !roots.is_empty() {
            let builder =
                WebPkiClientVerifier::builder_with_provider(roots.clone().into(), provider());
            let builder = if is_open { builder.allow_unauthenticated() } else { builder };
            let verifier = builder.build()?;
            client_verifier = Some(match peers {
                Peers::AnyoneOrTheirProxies => Arc::new(WithProxies(verifier)),
                _ => verifier,
            });
        }
        let server = own.as_ref().map(|own| own.server(client_verifier.clone())).transpose()?;
        let server_verifier = OnceLock::new();
        Ok(Self { own, server, client_verifier, roots, trusts_system: is_open, server_verifier })
    }

    /// A certificate that is for servers only would fail every handshake in which we showed it.
    pub fn as_client(&self) -> Option<&Own> {
        self.own.as_ref().filter(|own| own.certificate.is_for_clients)
    }

    pub fn server_verifier(&self) -> Result<&WebPkiServerVerifier, rustls::Error> {
        let verifier = self.server_verifier.get_or_init(|| {
            let mut roots = self.roots.clone();
            if self.trusts_system {
                roots.add_parsable_certificates(SYSTEM_ROOTS.iter().cloned());
            }
            WebPkiServerVerifier::builder_with_provider(roots.into(), provider()).build().ok()
        });
        verifier.as_deref().ok_or(rustls::CertificateError::UnknownIssuer.into())
    }
}

impl Own {
    fn load(
        (path, chain): (&Path, &Vec<u8>),
        (key_path, key): (&Path, &Vec<u8>),
        peers: &Peers,
    ) -> anyhow::Result<Self> {
        let (chain, name, key_name) =
            (certificates(path, chain)?, path.display(), key_path.display());
        let certificate =
            Certificate::from_der(&chain[0]).map_err(|fault| anyhow!("in {name}: {fault}"))?;
        ensure!(
            !matches!(peers, Peers::Coordinators(_))
                || certificate.is_for_clients && certificate.subject.is_some(),
            "{name} cannot serve the cluster port: it needs a subject, and to be good for clients too"
        );
        if certificate.expires < crate::now() {
            tracing::warn!("{name} expired at {}", certificate.expires);
        }
        // Not the parser's own error, which may quote the key.
        let key = PrivateKeyDer::from_pem_slice(key)
            .map_err(|_| anyhow!("{key_name} holds no private key in PEM without a passphrase"))?;
        let key = CertifiedKey::from_der(chain, key, &provider())
            .with_context(|| format!("{key_name} is not the key of {name}"))?;
        Ok(Self { key: Arc::new(key), certificate })
    }

    fn server(
        &self,
        clients: Option<Arc<dyn ClientCertVerifier>>,
    ) -> anyhow::Result<Arc<ServerConfig>> {
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_client_cert_verifier(clients.unwrap_or_else(WebPkiClientVerifier::no_client_auth))
            .with_cert_resolver(Arc::new(SingleCertAndKey::from(self.key.clone())));
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Arc::new(config))
    }
}

/// One at least.
fn certificates(path: &Path, pem: &[u8]) -> anyhow::Result<Vec<CertificateDer<'static>>> {
    let all =
        CertificateDer::pem_slice_iter(pem).collect::<Result<Vec<_>, _>>().unwrap_or_default();
    ensure!(!all.is_empty(), "{} holds no certificate in PEM", path.display());
    Ok(all)
}
