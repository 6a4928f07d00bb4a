//! Bearer tokens of any kind, kept out of logs.

use std::convert::Infallible;
use std::path::Path;
use std::str::FromStr;
use std::{fmt, fs, io};

use anyhow::{Context, ensure};
use axum::http::{HeaderMap, header};
use sha2::{Digest, Sha256};

use crate::disk;

/// A bearer token. It has no `Display`, and its `Debug` hides it.
#[derive(Clone)]
pub struct Secret(String);

impl Secret {
    pub fn generate() -> io::Result<Self> {
        Ok(Self(hex::encode(crate::random::<32>()?)))
    }

    /// The token that a request carries. One that is not a bearer token matches no secret.
    pub fn presented(headers: &HeaderMap) -> Option<Self> {
        let value = String::from_utf8_lossy(headers.get(header::AUTHORIZATION)?.as_bytes());
        Some(match value.split_once(' ') {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => token.into(),
            _ => Self(String::new()),
        })
    }

    /// The configured admin secret, or else the one kept in `directory`, made at first start.
    pub fn for_admin(configured: Option<&Self>, directory: &Path) -> anyhow::Result<Self> {
        if let Some(secret) = configured {
            ensure!(!secret.0.is_empty(), "the admin secret in D1SYNC_ADMIN_TOKEN is empty");
            return Ok(secret.clone());
        }
        let path = directory.join("admin-token");
        if !path.exists() {
            disk::replace_file(&path, format!("{}\n", Self::generate()?.0).as_bytes())
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        let text = fs::read_to_string(&path);
        let secret = Self::from(&*text.with_context(|| format!("cannot read {}", path.display()))?);
        ensure!(!secret.0.is_empty(), "{} is empty; delete it to get a new secret", path.display());
        tracing::info!("the admin secret is in {}", path.display());
        Ok(secret)
    }

    /// What is kept and compared, so that timing tells nothing about the secret itself.
    pub fn digest(&self) -> Vec<u8> {
        Sha256::digest(&self.0).to_vec()
    }

    pub fn matches(&self, other: &Self) -> bool {
        self.digest() == other.digest()
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl From<&str> for Secret {
    /// Secrets that come from files tend to end in a newline.
    fn from(text: &str) -> Self {
        Self(text.trim().to_owned())
    }
}

impl FromStr for Secret {
    type Err = Infallible;

    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(text.into())
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Secret(..)")
    }
}
