//! DataONE's errors. Clients dispatch on the name; the detail code says which method failed.

use std::fmt;

use super::Exception;
use crate::excerpt;
use crate::xml::{Element, Result, Writer, Xml};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ExceptionKind {
    NotAuthorized,
    InvalidToken,
    NotFound,
    InvalidRequest,
    InvalidSystemMetadata,
    IdentifierNotUnique,
    VersionMismatch,
    InsufficientResources,
    ServiceFailure,
    NotImplemented,
}

impl ExceptionKind {
    pub fn http_status(self) -> u16 {
        match self {
            Self::InvalidRequest | Self::InvalidSystemMetadata => 400,
            Self::NotAuthorized | Self::InvalidToken => 401,
            Self::NotFound => 404,
            Self::IdentifierNotUnique | Self::VersionMismatch => 409,
            Self::InsufficientResources => 413,
            Self::ServiceFailure => 500,
            Self::NotImplemented => 501,
        }
    }

    /// The variants are spelt as DataONE names its errors.
    pub fn name(self) -> String {
        format!("{self:?}")
    }
}

impl Exception {
    /// The message that `synchronizationFailed` carries to a member.
    pub fn synchronization_failed(identifier: &str, node_id: &str, description: &str) -> Self {
        Self {
            name: "SynchronizationFailed".to_owned(),
            error_code: 0,
            detail_code: "6001".to_owned(),
            identifier: Some(identifier.to_owned()),
            node_id: Some(node_id.to_owned()),
            description: Some(description.to_owned()),
            trace_information: None,
        }
    }
}

impl fmt::Display for Exception {
    /// One short line, whatever the other side wrote.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words: Vec<_> = self.description().split_whitespace().collect();
        write!(f, "{}: {}", excerpt(&self.name, 40), excerpt(&words.join(" "), 300))
    }
}

/// Content that may hold any markup, kept as its text.
struct Prose(String);

impl Xml for Prose {
    fn read(element: &mut Element) -> Result<Self> {
        Ok(Self(element.flatten()))
    }

    fn write(&self, writer: &mut Writer) {
        writer.text(&self.0);
    }
}

impl Xml for Exception {
    fn read(element: &mut Element) -> Result<Self> {
        let identifier = element.optional_attribute("identifier")?;
        Ok(Self {
            name: element.attribute("name")?,
            error_code: element.attribute("errorCode")?,
            detail_code: element.attribute("detailCode")?,
            identifier: identifier.or(element.optional_attribute("pid")?),
            node_id: element.optional_attribute("nodeId")?,
            description: element.optional("description")?.map(|Prose(text)| text),
            trace_information: element.optional("traceInformation")?.map(|Prose(text)| text),
        })
    }

    fn write(&self, writer: &mut Writer) {
        writer.attribute("name", &self.name);
        writer.attribute("errorCode", &self.error_code);
        writer.attribute("detailCode", &self.detail_code);
        writer.optional_attribute("identifier", &self.identifier);
        writer.optional_attribute("nodeId", &self.node_id);
        writer.each("description", &self.description);
        writer.each("traceInformation", &self.trace_information);
    }
}
