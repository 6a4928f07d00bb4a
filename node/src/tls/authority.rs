//! A small certificate authority, for a federation that has none. Its keys are ECDSA P-256.

use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use anyhow::{Context, anyhow, ensure};
use p256::ecdsa::{DerSignature, SigningKey};
use p256::elliptic_curve::Generate;
use p256::pkcs8::{DecodePrivateKey, EncodePrivateKey};
use sha2::{Digest, Sha256};
use x509_cert::builder::profile::BuilderProfile;
use x509_cert::builder::{self, Builder, CertificateBuilder};
use x509_cert::der::asn1::{Ia5String, OctetString};
use x509_cert::der::oid::db::rfc5280::{ID_KP_CLIENT_AUTH, ID_KP_SERVER_AUTH};
use x509_cert::der::pem::LineEnding;
use x509_cert::der::{DecodePem, EncodePem};
use x509_cert::ext::pkix::name::GeneralName;
use x509_cert::ext::pkix::{
    AuthorityKeyIdentifier, BasicConstraints, ExtendedKeyUsage, KeyUsage, KeyUsages,
    SubjectAltName, SubjectKeyIdentifier,
};
use x509_cert::ext::{Extension, ToExtension};
use x509_cert::name::Name;
use x509_cert::serial_number::SerialNumber;
use x509_cert::spki::{SubjectPublicKeyInfo, SubjectPublicKeyInfoRef};
use x509_cert::time::Validity;
use x509_cert::{Certificate, TbsCertificate};

/// A certificate starts this long ago, so that a peer whose clock is behind takes it at once.
const BACKDATED_BY: Duration = Duration::from_hours(1);

/// A certificate and its private key, in PEM.
pub struct Pair {
    pub certificate: String,
    pub key: String,
}

impl Pair {
    /// As it will be spelt when the certificate is shown.
    pub fn subject(&self) -> anyhow::Result<String> {
        Ok(Certificate::from_pem(&self.certificate)?.tbs_certificate().subject().to_string())
    }
}

pub struct Authority {
    name: Name,
    key: SigningKey,
}

impl Authority {
    /// Its name has a random part, so that two authorities are never taken for one.
    pub fn create(lifetime: Duration) -> anyhow::Result<Pair> {
        let name: Name = format!("CN=d1sync CA {}", hex::encode(crate::random::<4>()?)).parse()?;
        let authority = Self { name: name.clone(), key: SigningKey::try_generate()? };
        let profile =
            Profile { issuer: name.clone(), subject: name, hosts: Vec::new(), is_ca: true };
        authority.sign(profile, &authority.key, lifetime)
    }

    pub fn open(pair: &Pair) -> anyhow::Result<Self> {
        let certificate = Certificate::from_pem(&pair.certificate).context("its certificate")?;
        let key =
            SigningKey::from_pkcs8_pem(&pair.key).map_err(|_| anyhow!("its key is not P-256"))?;
        let content = certificate.tbs_certificate();
        ensure!(
            *content.subject_public_key_info()
                == SubjectPublicKeyInfo::from_key(key.verifying_key())?,
            "its key does not go with its certificate"
        );
        Ok(Self { name: content.subject().clone(), key })
    }

    /// A client's certificate, which is also a server's for each of `hosts`.
    pub fn issue(
        &self,
        subject: &str,
        hosts: &[String],
        lifetime: Duration,
    ) -> anyhow::Result<Pair> {
        let subject =
            subject.parse().ok().filter(|name: &Name| !name.is_empty()).with_context(|| {
                format!("{subject:?} is not a distinguished name like CN=Name,DC=example,DC=org")
            })?;
        let hosts = hosts.iter().map(|host| host_name(host)).collect::<anyhow::Result<_>>()?;
        let profile = Profile { issuer: self.name.clone(), subject, hosts, is_ca: false };
        self.sign(profile, &SigningKey::try_generate()?, lifetime)
    }

    fn sign(&self, profile: Profile, key: &SigningKey, lifetime: Duration) -> anyhow::Result<Pair> {
        let now = SystemTime::now();
        let validity =
            Validity::new((now - BACKDATED_BY).try_into()?, (now + lifetime).try_into()?);
        let serial = SerialNumber::new(&crate::random::<16>()?)?;
        let public = SubjectPublicKeyInfo::from_key(key.verifying_key())?;
        let certificate = CertificateBuilder::new(profile, serial, validity, public)?
            .build::<_, DerSignature>(&self.key)?;
        Ok(Pair {
            certificate: certificate.to_pem(LineEnding::LF)?,
            key: key.to_pkcs8_pem(LineEnding::LF)?.to_string(),
        })
    }
}

fn host_name(host: &str) -> anyhow::Result<GeneralName> {
    if let Ok(address) = host.parse::<IpAddr>() {
        return Ok(address.into());
    }
    let exact = host.strip_prefix("*.").unwrap_or(host);
    ensure!(
        rustls::pki_types::DnsName::try_from(exact).is_ok(),
        "{host:?} is neither a host name nor an address"
    );
    Ok(GeneralName::DnsName(Ia5String::new(host)?))
}

struct Profile {
    issuer: Name,
    subject: Name,
    hosts: Vec<GeneralName>,
    is_ca: bool,
}

impl BuilderProfile for Profile {
    fn get_issuer(&self, _: &Name) -> Name {
        self.issuer.clone()
    }

    fn get_subject(&self) -> Name {
        self.subject.clone()
    }

    fn build_extensions(
        &self,
        key: SubjectPublicKeyInfoRef<'_>,
        issuer_key: SubjectPublicKeyInfoRef<'_>,
        _: &TbsCertificate,
    ) -> builder::Result<Vec<Extension>> {
        let id_of = |key: SubjectPublicKeyInfoRef| {
            OctetString::new(&Sha256::digest(key.subject_public_key.raw_bytes())[..20])
        };
        let (name, key_identifier) = (&self.subject, Some(id_of(issuer_key)?));
        let usage = if self.is_ca { KeyUsages::KeyCertSign } else { KeyUsages::DigitalSignature };
        let mut extensions = vec![
            BasicConstraints { ca: self.is_ca, path_len_constraint: None }
                .to_extension(name, &[])?,
            KeyUsage(usage.into()).to_extension(name, &[])?,
            SubjectKeyIdentifier(id_of(key)?).to_extension(name, &[])?,
            AuthorityKeyIdentifier { key_identifier, ..Default::default() }
                .to_extension(name, &[])?,
        ];
        let mut uses = vec![ID_KP_CLIENT_AUTH];
        if !self.hosts.is_empty() {
            uses.push(ID_KP_SERVER_AUTH);
            extensions.push(SubjectAltName(self.hosts.clone()).to_extension(name, &[])?);
        }
        if !self.is_ca {
            extensions.push(ExtendedKeyUsage(uses).to_extension(name, &[])?);
        }
        Ok(extensions)
    }
}
