//! The names of objects, nodes, callers and formats.

use std::fmt;
use std::str::FromStr;

use sha2::{Digest, Sha256};

use super::InvalidValue;
use crate::xml::is_xml_char;

macro_rules! checked_name {
    ($(#[$doc:meta])* $name:ident, $check:expr) => {
        $(#[$doc])*
        #[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash, prost::Message)]
        #[prost(skip_debug)]
        pub struct $name(#[prost(string, required, tag = "1")] String);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = InvalidValue;

            fn from_str(text: &str) -> Result<Self, InvalidValue> {
                $check(text).map(|()| Self(text.to_owned()))
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        impl PartialEq<&str> for $name {
            fn eq(&self, other: &&str) -> bool {
                self.0 == *other
            }
        }
    };
}

checked_name!(
    /// A persistent identifier or a series id: the two share one namespace.
    Pid,
    |text| check(text, "identifier", Pid::MAX_CHARS, is_identifier_char)
);
checked_name!(
    /// The name of a member or of the coordinators, like `urn:node:KNB`.
    NodeId,
    |text| check(text, "node id", Pid::MAX_CHARS, is_printing)
);
checked_name!(
    /// The name of a format, like `text/csv`.
    FormatId,
    |text| check(text, "format id", Pid::MAX_CHARS, is_printing)
);
checked_name!(
    /// A person, group or node that may hold permissions.
    Subject,
    |text| check(text, "subject", usize::MAX, is_xml_char)
);

fn check(
    text: &str,
    what: &str,
    max_chars: usize,
    is_allowed: fn(char) -> bool,
) -> Result<(), InvalidValue> {
    let length = text.chars().count();
    let fault = if length == 0 {
        "it is empty".to_owned()
    } else if length > max_chars {
        format!("it has {length} characters, and the limit is {max_chars}")
    } else if let Some(found) = text.chars().find(|&c| !is_allowed(c)) {
        format!("it contains whitespace or a non-printing character (U+{:04X})", u32::from(found))
    } else if text.trim() != text {
        "it starts or ends with whitespace".to_owned()
    } else {
        return Ok(());
    };
    Err(InvalidValue::new(text, format_args!("is not a legal {what}: {fault}")))
}

fn is_printing(c: char) -> bool {
    is_xml_char(c) && !c.is_control()
}

fn is_identifier_char(c: char) -> bool {
    let is_zero_width_space = matches!(c, '\u{200B}' | '\u{2060}' | '\u{FEFF}');
    is_printing(c) && !c.is_whitespace() && !is_zero_width_space
}

impl Pid {
    /// The limit in DataONE's schema.
    pub const MAX_CHARS: usize = 800;

    /// `text` if it is a legal identifier, and otherwise a legal one that stands for it alone.
    /// An object that a member lists under an illegal name is tracked, as failed, under this one.
    pub fn or_stand_in(text: &str) -> Self {
        text.parse().unwrap_or_else(|_| {
            let legible =
                text.chars().take(100).map(|c| if is_identifier_char(c) { c } else { '_' });
            let digest = Sha256::digest(text);
            Self(format!("{}~{}", String::from_iter(legible), hex::encode(&digest[..8])))
        })
    }
}

impl Subject {
    /// Every caller, known or not.
    pub fn public() -> Self {
        Self("public".to_owned())
    }

    /// Every caller that has proved who it is.
    pub fn authenticated() -> Self {
        Self("authenticatedUser".to_owned())
    }

    /// Every caller whose account an admin has verified.
    pub fn verified() -> Self {
        Self("verifiedUser".to_owned())
    }

    /// Stands in a log for a caller whom the reader may not know.
    pub fn redacted() -> Self {
        Self("redacted".to_owned())
    }

    pub fn is_public(&self) -> bool {
        self.0 == "public"
    }

    /// Whether it names a kind of caller, and so can be nobody's own.
    pub fn is_symbolic(&self) -> bool {
        [Self::public(), Self::authenticated(), Self::verified()].contains(self)
    }
}

impl From<&NodeId> for Subject {
    /// The subject that DataONE's authority puts in a node's certificate.
    fn from(node: &NodeId) -> Self {
        Self(format!("CN={node},DC=dataone,DC=org"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_identifier_limit_counts_characters_not_bytes() {
        assert!("é".repeat(800).parse::<Pid>().is_ok());
        let error = "é".repeat(801).parse::<Pid>().unwrap_err().to_string();
        assert!(error.ends_with("it has 801 characters, and the limit is 800"), "{error}");
    }

    #[test]
    fn identifiers_have_no_invisible_characters() {
        for text in ["", "a b", "a\tb", "a\u{A0}b", "a\0b", "a\u{200B}b", "a\u{FFFF}"] {
            assert!(text.parse::<Pid>().is_err(), "{text:?}");
        }
    }

    #[test]
    fn stand_ins_are_legal_and_distinct() {
        assert_eq!(Pid::or_stand_in("a_b"), "a_b");
        let stand_ins =
            ["a b", "a\tb", "", &"x".repeat(900), &"x".repeat(901)].map(Pid::or_stand_in);
        for (position, pid) in stand_ins.iter().enumerate() {
            assert_eq!(pid.as_str().parse().as_ref(), Ok(pid));
            assert!(!stand_ins[..position].contains(pid));
        }
    }
}
