//! The RSA keys of bearer tokens. ring signs and verifies; it cannot make a key, so `rsa` does that.

use std::io;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use d1sync_proto::state::TokenKey;
use ring::rand::SystemRandom;
use ring::signature::{
    RSA_PKCS1_2048_8192_SHA256, RSA_PKCS1_SHA256, RsaKeyPair, UnparsedPublicKey,
};
use rsa::pkcs8::EncodePrivateKey;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, SubjectPublicKeyInfoDer};
use x509_cert::der::asn1::{Any, BitString};
use x509_cert::der::oid::db::rfc5912::RSA_ENCRYPTION;
use x509_cert::der::pem::LineEnding;
use x509_cert::der::{Decode, Encode, EncodePem};
use x509_cert::spki::{AlgorithmIdentifierOwned, SubjectPublicKeyInfoOwned};

#[derive(Debug, Clone)]
pub struct PublicKey(SubjectPublicKeyInfoOwned);

impl PublicKey {
    pub fn from_der(der: &[u8]) -> Option<Self> {
        SubjectPublicKeyInfoOwned::from_der(der).ok().and_then(Self::if_rsa)
    }

    pub fn from_base64(text: &str) -> Option<Self> {
        Self::from_der(&STANDARD.decode(text).ok()?)
    }

    /// The public keys in a PEM file, and the key of its first certificate: those that follow it
    /// belong to its authorities, who are no issuers of tokens.
    pub fn all_in_pem(pem: &[u8]) -> Result<Vec<Self>, &'static str> {
        let bare = SubjectPublicKeyInfoDer::pem_slice_iter(pem);
        let mut keys: Vec<_> = bare.map(|der| Self::from_der(&der.ok()?)).collect();
        keys.extend(CertificateDer::pem_slice_iter(pem).next().map(|der| {
            let certificate = x509_cert::Certificate::from_der(&der.ok()?).ok()?;
            Self::if_rsa(certificate.tbs_certificate().subject_public_key_info().clone())
        }));
        let keys = keys.into_iter().collect::<Option<Vec<_>>>().filter(|keys| !keys.is_empty());
        keys.ok_or("expected RSA public keys, or a certificate with one, in PEM")
    }

    fn if_rsa(key: SubjectPublicKeyInfoOwned) -> Option<Self> {
        (key.algorithm.oid == RSA_ENCRYPTION).then_some(Self(key))
    }

    pub fn to_base64(&self) -> io::Result<String> {
        Ok(STANDARD.encode(self.0.to_der().map_err(io::Error::other)?))
    }

    pub fn to_pem(&self) -> io::Result<String> {
        self.0.to_pem(LineEnding::LF).map_err(io::Error::other)
    }

    pub(super) fn has_signed(&self, message: &[u8], signature: &[u8]) -> bool {
        let key = self.0.subject_public_key.raw_bytes();
        UnparsedPublicKey::new(&RSA_PKCS1_2048_8192_SHA256, key).verify(message, signature).is_ok()
    }
}

pub struct SigningKey(RsaKeyPair);

impl SigningKey {
    /// Blocks, for a good part of a second.
    pub fn generate() -> io::Result<TokenKey> {
        let key = rsa::PrivateKey::new(&mut getrandom::SysRng, 2048).map_err(io::Error::other)?;
        Self::for_storing(key.to_pkcs8_der().map_err(io::Error::other)?.as_bytes())
    }

    pub fn import(pem: &[u8]) -> io::Result<TokenKey> {
        let der = PrivateKeyDer::from_pem_slice(pem)
            .map_err(|_| io::Error::other("expected a private key in PEM, with no passphrase"))?;
        Self::for_storing(der.secret_der())
    }

    pub fn open(stored: &TokenKey) -> io::Result<Self> {
        Self::from_der(&stored.private_der)
    }

    fn from_der(der: &[u8]) -> io::Result<Self> {
        let pair = RsaKeyPair::from_pkcs8(der).or_else(|_| RsaKeyPair::from_der(der));
        pair.map(Self).map_err(|_| io::Error::other("expected an RSA key of 2048 to 4096 bits"))
    }

    fn for_storing(der: &[u8]) -> io::Result<TokenKey> {
        let public = BitString::from_bytes(Self::from_der(der)?.0.public().as_ref());
        let public = SubjectPublicKeyInfoOwned {
            algorithm: AlgorithmIdentifierOwned {
                oid: RSA_ENCRYPTION,
                parameters: Some(Any::null()),
            },
            subject_public_key: public.map_err(io::Error::other)?,
        };
        let public_der = public.to_der().map_err(io::Error::other)?;
        Ok(TokenKey { private_der: der.to_vec(), public_der })
    }

    pub(super) fn sign(&self, message: &[u8]) -> io::Result<Vec<u8>> {
        let mut signature = vec![0; self.0.public().modulus_len()];
        let signed = self.0.sign(&RSA_PKCS1_SHA256, &SystemRandom::new(), message, &mut signature);
        signed.map(|()| signature).map_err(|_| io::Error::other("cannot sign a token"))
    }
}
