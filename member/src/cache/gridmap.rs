//! The grid-mapfile: a line for each DN, with the local users that it may be. The first one counts.
//!
//! ```text
//! "/DC=org/DC=example/CN=Some One" someone,other
//! ```

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, anyhow, ensure};
use d1sync_node::Watched;
use d1sync_proto::Subject;
use d1sync_proto::gocdb::comparable_dn;

#[derive(Debug, Default)]
pub struct GridMap(HashMap<String, String>);

impl GridMap {
    /// Blocks. Without a file, it maps nobody.
    pub fn watch(path: Option<&Path>) -> anyhow::Result<Arc<Watched<Self>>> {
        let name = path.map(|path| path.display().to_string()).unwrap_or_default();
        Watched::open(Vec::from_iter(path.map(Path::to_owned)), move |contents| {
            Self::parse(&contents.concat()).with_context(|| format!("in {name}"))
        })
    }

    pub fn user_of(&self, subject: &Subject) -> Option<&str> {
        self.0.get(&comparable_dn(subject.as_str())).map(String::as_str)
    }

    fn parse(bytes: &[u8]) -> anyhow::Result<Self> {
        let (text, mut users) = (String::from_utf8_lossy(bytes), HashMap::new());
        for (line, number) in text.trim_start_matches('\u{feff}').lines().map(str::trim).zip(1..) {
            if !line.is_empty() && !line.starts_with('#') {
                let (dn, user) = mapping(line).with_context(|| format!("line {number}"))?;
                users.entry(dn).or_insert(user);
            }
        }
        Ok(Self(users))
    }
}

fn mapping(line: &str) -> anyhow::Result<(String, String)> {
    let (dn, rest) = match line.strip_prefix('"') {
        Some(quoted) => unquote(quoted)?,
        None => {
            let (dn, rest) = line.split_once(char::is_whitespace).unwrap_or((line, ""));
            (dn.to_owned(), rest)
        }
    };
    let user = rest.split([',', '#']).next().unwrap_or_default().trim();
    ensure!(!user.is_empty(), "no user follows the DN");
    ensure!(!user.contains([' ', '\t', '=']), "a DN that has a space needs double quotes");
    let dn = comparable_dn(&dn);
    ensure!(!dn.is_empty(), "the DN is empty, or has a control character");
    Ok((dn, user.to_owned()))
}

/// The text up to the closing quote, and what follows that. OpenSSL writes a byte as `\xC3`.
fn unquote(text: &str) -> anyhow::Result<(String, &str)> {
    let (mut dn, mut rest) = (Vec::new(), text);
    loop {
        let at = rest.find(['"', '\\']).ok_or_else(|| anyhow!("the closing quote is missing"))?;
        dn.extend(&rest.as_bytes()[..at]);
        let (mark, after) = rest[at..].split_at(1);
        if mark == "\"" {
            return Ok((String::from_utf8_lossy(&dn).into_owned(), after));
        }
        let in_hex = after.strip_prefix('x').and_then(|it| hex::decode(it.get(..2)?).ok());
        let (bytes, length) = match (in_hex, after.bytes().next()) {
            (Some(byte), _) => (byte, 3),
            (_, Some(byte @ (b'"' | b'\\'))) => (vec![byte], 1),
            // RFC 4514's own escapes stay.
            _ => (vec![b'\\'], 0),
        };
        dn.extend(bytes);
        rest = &after[length..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_spelling_of_a_dn_finds_its_first_user() {
        let map = GridMap::parse(
            b"\xef\xbb\xbf# Users\r\n\n\"/O=Grid/CN=Some One\" one, two\r\n/O=Grid/CN=Bare\tbare # a note\n\
              \"/O=Grid/CN=Ren\\xC3\\xA9 \\\"R\\\"\" rene\n\"CN=A\\, B,O=Grid\" ab\n\
              \"/O=Grid/CN=Some One\" later",
        );
        let map = map.unwrap();
        for (subject, user) in [
            ("CN=Some One,O=Grid", Some("one")),
            ("CN=Bare,O=Grid", Some("bare")),
            ("CN=René \\\"R\\\",O=Grid", Some("rene")),
            ("CN=A\\, B,O=Grid", Some("ab")),
            ("CN=Some One", None),
        ] {
            assert_eq!(map.user_of(&subject.parse().unwrap()), user, "{subject}");
        }
    }

    #[test]
    fn a_bad_line_is_named() {
        for (line, fault) in [
            ("\"/CN=A one", "the closing quote is missing"),
            ("\"/CN=A\\", "the closing quote is missing"),
            ("\"/CN=A\"", "no user follows the DN"),
            ("/CN=Some One one", "a DN that has a space needs double quotes"),
            ("\"\" one", "the DN is empty, or has a control character"),
        ] {
            let error = GridMap::parse(format!("\n{line}").as_bytes()).unwrap_err();
            assert_eq!(format!("{error:#}"), format!("line 2: {fault}"));
        }
    }
}
