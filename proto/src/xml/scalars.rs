//! Values that are one piece of text, in an element or an attribute.

use std::borrow::Cow;

use super::{Element, Result, Writer, Xml};
use crate::{FormatId, InvalidValue, NodeId, Pid, Subject, Timestamp};

pub trait Word: Sized {
    const MAY_BE_EMPTY: bool = false;

    fn parse(text: &str) -> Result<Self, InvalidValue>;
    fn spell(&self) -> Cow<'_, str>;
}

impl<T: Word> Xml for T {
    const BLANK_IS_ABSENT: bool = !T::MAY_BE_EMPTY;

    fn read(element: &mut Element) -> Result<Self> {
        element.text()
    }

    fn write(&self, writer: &mut Writer) {
        writer.text(&self.spell());
    }
}

impl Word for String {
    const MAY_BE_EMPTY: bool = true;

    fn parse(text: &str) -> Result<Self, InvalidValue> {
        Ok(text.to_owned())
    }

    fn spell(&self) -> Cow<'_, str> {
        self.into()
    }
}

/// The schema's `NonEmptyString`.
pub struct NonEmpty(pub String);

impl NonEmpty {
    pub fn texts(values: Vec<Self>) -> Vec<String> {
        values.into_iter().map(|value| value.0).collect()
    }
}

impl Word for NonEmpty {
    fn parse(text: &str) -> Result<Self, InvalidValue> {
        if text.is_empty() {
            return Err(InvalidValue::new(text, "must not be empty"));
        }
        Ok(Self(text.to_owned()))
    }

    fn spell(&self) -> Cow<'_, str> {
        self.0.as_str().into()
    }
}

impl Word for bool {
    fn parse(text: &str) -> Result<Self, InvalidValue> {
        match text.to_ascii_lowercase().as_str() {
            "true" | "1" => Ok(true),
            "false" | "0" => Ok(false),
            _ => Err(InvalidValue::new(text, "is neither true nor false")),
        }
    }

    fn spell(&self) -> Cow<'_, str> {
        self.to_string().into()
    }
}

macro_rules! words_from_str {
    ($explain:expr => $($type:ty),+) => {$(
        impl Word for $type {
            fn parse(text: &str) -> Result<Self, InvalidValue> {
                text.parse().map_err(|error| $explain(text, error))
            }

            fn spell(&self) -> Cow<'_, str> {
                self.to_string().into()
            }
        }
    )+};
}

words_from_str!(|_, error| error => Pid, NodeId, Subject, FormatId, Timestamp);
words_from_str!(
    |text, _| InvalidValue::new(text, "is not a whole number in the allowed range") => u64, u32, i32
);

/// Gives each variant of an enum its spelling in XML.
macro_rules! xml_words {
    ($type:ty { $($variant:ident = $word:literal),+ $(,)? }) => {
        impl $crate::xml::Word for $type {
            fn parse(text: &str) -> Result<Self, $crate::InvalidValue> {
                match text {
                    $($word => Ok(Self::$variant),)+
                    _ => {
                        let complaint = format!("is not one of {}", [$($word),+].join(", "));
                        Err($crate::InvalidValue::new(text, complaint))
                    }
                }
            }

            fn spell(&self) -> std::borrow::Cow<'_, str> {
                match self {
                    $(Self::$variant => $word.into(),)+
                }
            }
        }
    };
}
pub(crate) use xml_words;
