//! Lists of objects and of their locations, and a reader for listings too large or too flawed to
//! take whole.

use std::io::{BufRead, Read};

use super::{ObjectInfo, ObjectList, ObjectLocation, ObjectLocationList};
use crate::xml::{Document, Element, Limits, NonEmpty, Parser, Result, Writer, Xml, decode_stream};

#[derive(Debug, Clone, PartialEq)]
pub enum ListingEntry {
    Valid(ObjectInfo),
    /// `identifier` is whatever stood in that element, legal or not.
    Malformed {
        identifier: Option<String>,
        fault: String,
    },
}

/// Reads an `objectList` an entry at a time. A malformed entry costs only itself; an error means
/// that the page broke off.
pub struct ListingReader {
    parser: Parser<Box<dyn BufRead + Send>>,
    total: Option<u64>,
}

impl ListingReader {
    pub fn open(bytes: impl Read + Send + 'static, limits: Limits) -> Result<Self> {
        let text: Box<dyn BufRead + Send> = Box::new(decode_stream(bytes)?);
        let mut parser = Parser::new(text, limits);
        let total = parser.open_root(ObjectList::ROOT)?.attribute("total").ok();
        Ok(Self { parser, total })
    }

    /// What the page claims, if it claims a number.
    pub fn total(&self) -> Option<u64> {
        self.total
    }

    /// `None` once, at the end of the list.
    pub fn next_entry(&mut self) -> Result<Option<ListingEntry>> {
        let Some(element) = self.parser.next_entry(ObjectList::ROOT)? else {
            return Ok(None);
        };
        let identifier = element.peek("identifier").map(str::to_owned);
        Ok(Some(match element.into_value() {
            Ok(info) => ListingEntry::Valid(info),
            Err(error) => ListingEntry::Malformed { identifier, fault: error.to_string() },
        }))
    }
}

impl Xml for ObjectList {
    fn read(element: &mut Element) -> Result<Self> {
        Ok(Self {
            start: element.attribute("start")?,
            total: element.attribute("total")?,
            objects: element.all("objectInfo")?,
        })
    }

    fn write(&self, writer: &mut Writer) {
        writer.slice(self.objects.len(), self.start, self.total);
        writer.each("objectInfo", &self.objects);
    }
}

impl Xml for ObjectInfo {
    fn read(element: &mut Element) -> Result<Self> {
        Ok(Self {
            identifier: element.required("identifier")?,
            format_id: element.required("formatId")?,
            checksum: element.required("checksum")?,
            date_modified: element.required("dateSysMetadataModified")?,
            size: element.required("size")?,
        })
    }

    fn write(&self, writer: &mut Writer) {
        writer.child("identifier", &self.identifier);
        writer.child("formatId", &self.format_id);
        writer.child("checksum", &self.checksum);
        writer.child("dateSysMetadataModified", &self.date_modified);
        writer.child("size", &self.size);
    }
}

impl Xml for ObjectLocationList {
    fn read(element: &mut Element) -> Result<Self> {
        let identifier = element.required("identifier")?;
        Ok(Self { identifier, locations: element.all("objectLocation")? })
    }

    fn write(&self, writer: &mut Writer) {
        writer.child("identifier", &self.identifier);
        writer.each("objectLocation", &self.locations);
    }
}

impl Xml for ObjectLocation {
    fn read(element: &mut Element) -> Result<Self> {
        Ok(Self {
            node: element.required("nodeIdentifier")?,
            base_url: element.required("baseURL")?,
            versions: NonEmpty::texts(element.one_or_more("version")?),
            url: element.required("url")?,
            preference: element.optional("preference")?,
        })
    }

    fn write(&self, writer: &mut Writer) {
        writer.child("nodeIdentifier", &self.node);
        writer.child("baseURL", &self.base_url);
        writer.each("version", &self.versions);
        writer.child("url", &self.url);
        writer.each("preference", &self.preference);
    }
}
