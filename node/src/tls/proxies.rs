//! Proxy certificates, as in RFC 3820: a user signs a short-lived certificate for a job, which may
//! sign another.
//!
//! ```text
//! proxy ◀── … ◀── proxy ◀── the user's certificate ◀── … ◀── an authority
//! └──── checked here ────┘  └──────────── checked by rustls ────────────┘
//! ```
//!
//! The caller is the user. Nothing that a proxy says of itself is believed, but for when it ends.

use std::sync::Arc;

use d1sync_proto::Timestamp;
use rustls::client::danger::HandshakeSignatureValid;
use rustls::crypto::verify_tls13_signature_with_raw_key;
use rustls::pki_types::{CertificateDer, SignatureVerificationAlgorithm, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};
use x509_cert::der::asn1::{Any, AnyRef, ObjectIdentifier};
use x509_cert::der::oid::AssociatedOid;
use x509_cert::der::oid::db::rfc4519::CN;
use x509_cert::der::oid::db::rfc5280::ID_KP_CLIENT_AUTH;
use x509_cert::der::{Decode, Encode, Reader, SliceReader};
use x509_cert::ext::pkix::{
    BasicConstraints, ExtendedKeyUsage, IssuerAltName, KeyUsage, SubjectAltName,
};
use x509_cert::spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoOwned};
use x509_cert::{Certificate, TbsCertificate};

use super::provider;

const PROXY_INFO: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.1.14");
const INHERIT_ALL: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.5.5.7.21.1");
/// Globus's. It is what a job usually has: it may move data, but not start other jobs.
const LIMITED: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.3536.1.1.1.9");
const MOST_PROXIES: usize = 10;

type Checked<T = ()> = Result<T, Fault>;

#[derive(Debug, thiserror::Error)]
enum Fault {
    #[error("a proxy certificate {0}")]
    Broken(&'static str),
    #[error("a certificate cannot be read: {0}")]
    Unreadable(#[from] x509_cert::der::Error),
}

/// The proxies at the start of a chain, and the rest, which starts with the user's own certificate.
pub fn split<'a, 'b>(
    chain: &'a [CertificateDer<'b>],
) -> (&'a [CertificateDer<'b>], &'a [CertificateDer<'b>]) {
    chain.split_at(chain.iter().take_while(|der| is_proxy(der)).count())
}

/// When the first of them ends.
pub fn end_of(proxies: &[CertificateDer]) -> Option<Timestamp> {
    let read = proxies.iter().filter_map(|der| Certificate::from_der(der).ok());
    read.map(|it| it.tbs_certificate().validity().not_after.to_system_time().into()).min()
}

fn is_proxy(der: &CertificateDer) -> bool {
    Certificate::from_der(der).is_ok_and(|certificate| {
        let mut extensions = certificate.tbs_certificate().extensions().into_iter().flatten();
        extensions.any(|extension| extension.extn_id == PROXY_INFO)
    })
}

/// Takes what the verifier inside takes, and proxies of that.
#[derive(Debug)]
pub struct WithProxies(pub Arc<dyn ClientCertVerifier>);

impl ClientCertVerifier for WithProxies {
    fn client_auth_mandatory(&self) -> bool {
        self.0.client_auth_mandatory()
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.0.root_hint_subjects()
    }

    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        let chain =
            Vec::from_iter([own].into_iter().chain(others).map(|it| CertificateDer::from(&**it)));
        let (proxies, rest) = split(&chain);
        let Some((user, authorities)) =
            rest.split_first().filter(|_| proxies.len() <= MOST_PROXIES)
        else {
            return Err(CertificateError::UnknownIssuer.into());
        };
        let verified = self.0.verify_client_cert(user, authorities, now)?;
        for (below, (proxy, issuer)) in proxies.iter().zip(&chain[1..]).enumerate() {
            check(proxy, issuer, below, now)?;
        }
        Ok(verified)
    }

    // rustls would refuse to read a certificate that has a critical extension of which it knows nothing.
    fn verify_tls12_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if !is_proxy(own) {
            return self.0.verify_tls12_signature(message, own, signature);
        }
        let schemes = provider().signature_verification_algorithms.mapping.iter();
        let algorithms = schemes.filter(|it| it.0 == signature.scheme).flat_map(|it| it.1);
        if !has_signed(&key_of(own)?, algorithms, message, signature.signature()) {
            return Err(CertificateError::BadSignature.into());
        }
        Ok(HandshakeSignatureValid::assertion())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        own: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        if !is_proxy(own) {
            return self.0.verify_tls13_signature(message, own, signature);
        }
        let key = key_of(own)?.to_der().map_err(Fault::from)?.into();
        let algorithms = provider().signature_verification_algorithms;
        verify_tls13_signature_with_raw_key(message, &key, signature, &algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.0.supported_verify_schemes()
    }
}

/// `below` is the number of proxies that stem from this one.
fn check(
    der: &CertificateDer,
    issuer: &CertificateDer,
    below: usize,
    now: UnixTime,
) -> Result<(), Error> {
    let read = |der: &CertificateDer| Certificate::from_der(der).map_err(Fault::from);
    let (proxy, issuer) = (read(der)?, read(issuer)?);
    let (content, issuer) = (proxy.tbs_certificate(), issuer.tbs_certificate());

    let algorithms = provider().signature_verification_algorithms.all.iter();
    let algorithms =
        algorithms.filter(|it| is_algorithm(content.signature(), &it.signature_alg_id()));
    let signature = proxy.signature().as_bytes().unwrap_or_default();
    if !has_signed(issuer.subject_public_key_info(), algorithms, signed_part(der)?, signature) {
        return Err(CertificateError::BadSignature.into());
    } else if now.as_secs() > content.validity().not_after.to_unix_duration().as_secs() {
        return Err(CertificateError::Expired.into());
    } else if now.as_secs() < content.validity().not_before.to_unix_duration().as_secs() {
        return Err(CertificateError::NotValidYet.into());
    }
    check_names(content, issuer)?;
    Ok(check_extensions(content, issuer, below)?)
}

fn check_names(proxy: &TbsCertificate, issuer: &TbsCertificate) -> Checked {
    let names = Vec::from_iter(proxy.subject().iter_rdn());
    let is_derived = names.split_last().is_some_and(|(added, inherited)| {
        added.iter().map(|it| it.oid).eq([CN])
            && inherited.iter().copied().eq(issuer.subject().iter_rdn())
    });
    require(proxy.issuer() == issuer.subject(), "is not followed by its issuer")?;
    require(
        is_derived && !issuer.subject().is_empty(),
        "is not named after its issuer, with one CN more",
    )
}

fn check_extensions(proxy: &TbsCertificate, issuer: &TbsCertificate, below: usize) -> Checked {
    for extension in proxy.extensions().into_iter().flatten() {
        let id = extension.extn_id;
        let is_known = [BasicConstraints::OID, KeyUsage::OID, ExtendedKeyUsage::OID].contains(&id);
        if id == PROXY_INFO {
            require(extension.critical, "has a proxyCertInfo that is not critical")?;
            check_info(extension.extn_value.as_bytes(), below)?;
        } else {
            require(is_known || !extension.critical, "has an unknown critical extension")?;
            require(![SubjectAltName::OID, IssuerAltName::OID].contains(&id), "has another name")?;
        }
    }
    let may_sign = |it: &TbsCertificate| {
        Checked::Ok(
            it.get_extension::<KeyUsage>()?.is_none_or(|(_, uses)| uses.digital_signature()),
        )
    };
    require(may_sign(issuer)? && may_sign(proxy)?, "or its issuer has a key that may not sign")?;
    let uses = proxy.get_extension::<ExtendedKeyUsage>()?;
    require(uses.is_none_or(|(_, it)| it.0.contains(&ID_KP_CLIENT_AUTH)), "is not for clients")?;
    let constraints = proxy.get_extension::<BasicConstraints>()?;
    require(constraints.is_none_or(|(_, it)| !it.ca), "claims to be an authority")
}

/// `SEQUENCE { pathLength INTEGER OPTIONAL, SEQUENCE { language OID, policy OCTET STRING OPTIONAL } }`
fn check_info(der: &[u8], below: usize) -> Checked {
    let (most_below, policy) = match &Vec::<Any>::from_der(der)?[..] {
        [policy] => (u64::MAX, policy.clone()),
        [length, policy] => (length.decode_as()?, policy.clone()),
        _ => return Err(Fault::Broken("has a garbled proxyCertInfo")),
    };
    require(below as u64 <= most_below, "has more proxies below it than it allows")?;
    let policy = Vec::<Any>::from_der(&policy.to_der()?)?;
    let language = policy.first().map(Any::decode_as::<ObjectIdentifier>).transpose()?;
    require(
        language.is_some_and(|it| [INHERIT_ALL, LIMITED].contains(&it)),
        "does not inherit its issuer's rights",
    )
}

fn require(holds: bool, or_else: &'static str) -> Checked {
    if holds { Ok(()) } else { Err(Fault::Broken(or_else)) }
}

fn key_of(der: &CertificateDer) -> Checked<SubjectPublicKeyInfoOwned> {
    Ok(Certificate::from_der(der)?.tbs_certificate().subject_public_key_info().clone())
}

/// The bytes as they came, which encoding them again might not give.
fn signed_part<'a>(der: &'a CertificateDer) -> Checked<&'a [u8]> {
    Ok(SliceReader::new(AnyRef::from_der(der)?.value())?.tlv_bytes()?)
}

fn has_signed<'a>(
    key: &SubjectPublicKeyInfoOwned,
    algorithms: impl Iterator<Item = &'a &'static dyn SignatureVerificationAlgorithm>,
    message: &[u8],
    signature: &[u8],
) -> bool {
    let bits = key.subject_public_key.as_bytes().unwrap_or_default();
    algorithms
        .filter(|algorithm| is_algorithm(&key.algorithm, &algorithm.public_key_alg_id()))
        .any(|algorithm| algorithm.verify_signature(bits, message, signature).is_ok())
}

/// rustls spells one without the SEQUENCE around it.
fn is_algorithm(named: &AlgorithmIdentifierOwned, spelt: &[u8]) -> bool {
    named.to_der().is_ok_and(|der| AnyRef::from_der(&der).is_ok_and(|it| it.value() == spelt))
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        CertificateError::Other(rustls::OtherError(Arc::new(fault))).into()
    }
}
