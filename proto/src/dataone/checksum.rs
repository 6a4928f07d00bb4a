//! Checksums. Members spell algorithms and hex digits in many ways: we keep their spelling, and
//! compare without regard to case or hyphen.

use std::fmt;

use sha2::Digest;
use sha2::digest::DynDigest;

use super::{Checksum, ChecksumAlgorithmList};
use crate::excerpt;
use crate::xml::{Element, Result, Writer, Xml};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Algorithm {
    Md5,
    Sha1,
    Sha256,
    Sha384,
    Sha512,
}

impl Algorithm {
    pub const ALL: [Self; 5] = [Self::Md5, Self::Sha1, Self::Sha256, Self::Sha384, Self::Sha512];

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|algorithm| same_but_for_spelling(algorithm.name(), name))
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Md5 => "MD5",
            Self::Sha1 => "SHA-1",
            Self::Sha256 => "SHA-256",
            Self::Sha384 => "SHA-384",
            Self::Sha512 => "SHA-512",
        }
    }

    pub fn hasher(self) -> Hasher {
        let digest: Box<dyn DynDigest + Send> = match self {
            Self::Md5 => Box::new(md5::Md5::new()),
            Self::Sha1 => Box::new(sha1::Sha1::new()),
            Self::Sha256 => Box::new(sha2::Sha256::new()),
            Self::Sha384 => Box::new(sha2::Sha384::new()),
            Self::Sha512 => Box::new(sha2::Sha512::new()),
        };
        Hasher { algorithm: self, digest }
    }

    pub fn checksum(self, bytes: &[u8]) -> Checksum {
        let mut hasher = self.hasher();
        hasher.update(bytes);
        hasher.finish()
    }
}

/// A checksum in the making.
pub struct Hasher {
    algorithm: Algorithm,
    digest: Box<dyn DynDigest + Send>,
}

impl Hasher {
    pub fn update(&mut self, bytes: &[u8]) {
        self.digest.update(bytes);
    }

    pub fn finish(self) -> Checksum {
        let value = hex::encode(self.digest.finalize());
        Checksum { algorithm: self.algorithm.name().to_owned(), value }
    }
}

/// Holds bytes, as they come, against the size and checksum that their record states.
pub struct Verifier {
    hasher: Hasher,
    seen: u64,
    size: u64,
    checksum: Checksum,
}

impl Verifier {
    pub fn new(size: u64, checksum: &Checksum) -> std::result::Result<Self, String> {
        let unknown = || format!("it cannot be verified: its checksum is {checksum}");
        let hasher = Algorithm::named(&checksum.algorithm).ok_or_else(unknown)?.hasher();
        Ok(Self { hasher, seen: 0, size, checksum: checksum.clone() })
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.hasher.update(bytes);
        self.seen += bytes.len() as u64;
    }

    pub fn finish(self) -> std::result::Result<(), String> {
        let Self { hasher, seen, size, checksum } = self;
        let found = hasher.finish();
        if seen != size {
            Err(format!("it sent {seen} bytes, but the record says {size}"))
        } else if !found.matches(&checksum) {
            Err(format!("it sent bytes with {found}, but the record says {checksum}"))
        } else {
            Ok(())
        }
    }
}

impl Checksum {
    pub fn has_algorithm_of(&self, other: &Self) -> bool {
        same_but_for_spelling(&self.algorithm, &other.algorithm)
    }

    pub fn matches(&self, other: &Self) -> bool {
        self.has_algorithm_of(other) && same_but_for_spelling(&self.value, &other.value)
    }
}

fn same_but_for_spelling(one: &str, other: &str) -> bool {
    fn folded(text: &str) -> impl Iterator<Item = u8> {
        text.bytes().filter(|&byte| byte != b'-').map(|byte| byte.to_ascii_lowercase())
    }
    folded(one).eq(folded(other))
}

impl fmt::Display for Checksum {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} {}", excerpt(&self.algorithm, 40), excerpt(&self.value, 128))
    }
}

impl Xml for Checksum {
    fn read(element: &mut Element) -> Result<Self> {
        let checksum = Self { algorithm: element.attribute("algorithm")?, value: element.text()? };
        // Two objects without a value would otherwise pass for copies of each other.
        if checksum.value.is_empty() {
            return Err(element.invalid("the value is missing"));
        }
        Ok(checksum)
    }

    fn write(&self, writer: &mut Writer) {
        writer.attribute("algorithm", &self.algorithm);
        writer.text(&self.value);
    }
}

impl Xml for ChecksumAlgorithmList {
    fn read(element: &mut Element) -> Result<Self> {
        Ok(Self { algorithms: element.one_or_more("algorithm")? })
    }

    fn write(&self, writer: &mut Writer) {
        writer.each("algorithm", &self.algorithms);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_algorithm_gives_its_published_digest_of_abc() {
        let starts = ["90015098", "a9993e36", "ba7816bf", "cb00753f", "ddaf35a1"];
        for (algorithm, start) in Algorithm::ALL.into_iter().zip(starts) {
            assert_eq!(&algorithm.checksum(b"abc").value[..8], start);
        }
    }

    #[test]
    fn case_and_hyphens_do_not_matter() {
        let ours = Algorithm::Sha1.checksum(b"abc");
        let theirs = Checksum { algorithm: "sha1".into(), value: ours.value.to_uppercase() };
        assert!(ours.matches(&theirs));
        assert_eq!(Algorithm::named("sha256"), Some(Algorithm::Sha256));
        assert!(!ours.matches(&Checksum { algorithm: "MD5".into(), ..theirs }));
    }
}
