use std::fmt;

/// The name of some bytes in a content-addressed store: their SHA-256.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
#[prost(skip_debug)]
pub struct BlobId(#[prost(bytes = "vec", required, tag = "1")] Vec<u8>);

impl BlobId {
    /// Reads the 64 hex digits that `Display` writes.
    pub fn from_hex(text: &str) -> Option<Self> {
        hex::decode(text).ok().filter(|digest| digest.len() == 32).map(Self)
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

impl From<[u8; 32]> for BlobId {
    fn from(digest: [u8; 32]) -> Self {
        Self(digest.to_vec())
    }
}

impl fmt::Display for BlobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(&self.0))
    }
}

impl fmt::Debug for BlobId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
