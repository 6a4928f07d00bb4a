//! A path in a repository. Each file has one spelling, and none leads upwards.

use std::fmt;

use d1sync_proto::url::{decode_path_segment, encode_path_segment};

use super::refusal::{Refusal, Result};

const LONGEST_PATH: usize = 2048;
const LONGEST_NAME: usize = 255;

/// Like `/a/b`, or empty for the repository itself. No script can take it for an option.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FilePath(String);

impl FilePath {
    /// `text` has been decoded, and has a slash before each name.
    pub fn new(text: &str) -> Result<Self> {
        let path = Self(text.to_owned());
        let fault = if text.len() > LONGEST_PATH {
            format!("is past the limit of {LONGEST_PATH} bytes")
        } else if path.names().any(|name| name.len() > LONGEST_NAME) {
            format!("has a name that is past the limit of {LONGEST_NAME} bytes")
        } else if text.contains(char::is_control) {
            "has a control character".to_owned()
        } else if path.names().any(str::is_empty) || !text.is_empty() && !text.starts_with('/') {
            "has an empty name".to_owned()
        } else if path.names().any(could_pass_for_dots) {
            "has . or .. in it".to_owned()
        } else {
            return Ok(path);
        };
        Err(Refusal::bad_request(format!("the path {fault}")))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn is_root(&self) -> bool {
        self.0.is_empty()
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.split('/').skip(1)
    }

    /// From the repository's own folder.
    pub fn relative(&self) -> &str {
        self.0.strip_prefix('/').unwrap_or(".")
    }

    pub fn child(&self, name: &str) -> Result<Self> {
        Self::new(&format!("{}/{name}", self.0))
    }

    pub fn encoded(&self) -> String {
        encode_path(&self.0)
    }
}

impl fmt::Display for FilePath {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.is_root() { "/" } else { &self.0 })
    }
}

/// For a URL, with its slashes kept.
pub fn encode_path(path: &str) -> String {
    Vec::from_iter(path.split('/').map(encode_path_segment)).join("/")
}

/// A script may put the name into a URL, and its server may decode that again, split it at a
/// backslash, or cut it off at a semicolon.
fn could_pass_for_dots(name: &str) -> bool {
    let mut name = name.to_ascii_lowercase();
    // Escapes that spell no UTF-8 must not hide the others.
    let escapes = ["%25", "%2e", "%2f", "%5c", "%3b", "%3f", "%23"];
    while let Some(escape) = escapes.into_iter().find(|escape| name.contains(escape)) {
        name = name.replace(escape, &decode_path_segment(escape).unwrap_or_default());
    }
    name.split(['/', '\\'])
        .any(|part| matches!(part.split([';', '?', '#']).next(), Some("." | "..")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_spelling_of_a_dot_name_passes() {
        for name in
            [".", "..", "%2e%2E", "%252e%252e", "..%2fa", "a\\..\\b", "..;x", "%ff%2f..", "..?"]
        {
            assert!(FilePath::new(&format!("/a/{name}/b")).is_err(), "{name}");
        }
    }

    #[test]
    fn odd_names_that_stay_inside_pass() {
        for name in ["...", "..a", "a..", ".hidden", "-rf", "50%", "a b;c", "é"] {
            assert_eq!(FilePath::new(&format!("/{name}")).unwrap().relative(), name);
        }
    }

    #[test]
    fn no_path_is_absolute_or_empty_in_the_middle() {
        for text in ["a", "//etc", "/a//b", "/a/", "/a\0"] {
            assert!(FilePath::new(text).is_err(), "{text}");
        }
    }
}
