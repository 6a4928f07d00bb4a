//! Object formats.

use super::{ObjectFormat, ObjectFormatList};
use crate::xml::{Element, Result, Writer, Xml};

impl ObjectFormat {
    /// Whether coordinators keep the bytes: true of science metadata and resource maps.
    pub fn is_stored(&self) -> bool {
        ["METADATA", "RESOURCE"].iter().any(|stored| self.format_type.eq_ignore_ascii_case(stored))
    }
}

impl Xml for ObjectFormat {
    fn read(element: &mut Element) -> Result<Self> {
        Ok(Self {
            id: element.required("formatId")?,
            name: element.required("formatName")?,
            format_type: element.required("formatType")?,
            media_type: element.optional("mediaType")?,
            extension: element.optional("extension")?,
        })
    }

    fn write(&self, writer: &mut Writer) {
        writer.child("formatId", &self.id);
        writer.child("formatName", &self.name);
        writer.child("formatType", &self.format_type);
        if writer.is_v2() {
            writer.each("mediaType", &self.media_type);
            writer.each("extension", &self.extension);
        }
    }
}

impl Xml for ObjectFormatList {
    fn read(element: &mut Element) -> Result<Self> {
        Ok(Self {
            start: element.attribute("start")?,
            total: element.attribute("total")?,
            formats: element.one_or_more("objectFormat")?,
        })
    }

    fn write(&self, writer: &mut Writer) {
        writer.slice(self.formats.len(), self.start, self.total);
        writer.each("objectFormat", &self.formats);
    }
}
