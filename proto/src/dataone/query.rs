//! Descriptions of query engines and of a service's options.

use super::{OptionList, QueryEngineDescription, QueryEngineList, QueryField};
use crate::xml::{Element, NonEmpty, Result, Writer, Xml};

impl Xml for OptionList {
    fn read(element: &mut Element) -> Result<Self> {
        Ok(Self {
            key: element.attribute("key")?,
            description: element.attribute("description")?,
            options: NonEmpty::texts(element.all("option")?),
        })
    }

    fn write(&self, writer: &mut Writer) {
        writer.attribute("key", &self.key);
        writer.attribute("description", &self.description);
        writer.each("option", &self.options);
    }
}

impl Xml for QueryEngineList {
    fn read(element: &mut Element) -> Result<Self> {
        Ok(Self { engines: NonEmpty::texts(element.all("queryEngine")?) })
    }

    fn write(&self, writer: &mut Writer) {
        writer.each("queryEngine", &self.engines);
    }
}

impl Xml for QueryEngineDescription {
    fn read(element: &mut Element) -> Result<Self> {
        Ok(Self {
            engine_version: element.required("queryEngineVersion")?,
            schema_version: element.optional("querySchemaVersion")?,
            name: element.required("name")?,
            additional_info: NonEmpty::texts(element.all("additionalInfo")?),
            fields: element.all("queryField")?,
        })
    }

    fn write(&self, writer: &mut Writer) {
        writer.child("queryEngineVersion", &self.engine_version);
        writer.each("querySchemaVersion", &self.schema_version);
        writer.child("name", &self.name);
        writer.each("additionalInfo", &self.additional_info);
        writer.each("queryField", &self.fields);
    }
}

impl Xml for QueryField {
    fn read(element: &mut Element) -> Result<Self> {
        Ok(Self {
            name: element.required::<NonEmpty>("name")?.0,
            descriptions: element.all("description")?,
            field_type: element.required::<NonEmpty>("type")?.0,
            searchable: element.required("searchable")?,
            returnable: element.required("returnable")?,
            sortable: element.required("sortable")?,
            multivalued: element.optional("multivalued")?,
        })
    }

    fn write(&self, writer: &mut Writer) {
        writer.child("name", &self.name);
        writer.each("description", &self.descriptions);
        writer.child("type", &self.field_type);
        writer.child("searchable", &self.searchable);
        writer.child("returnable", &self.returnable);
        writer.child("sortable", &self.sortable);
        writer.each("multivalued", &self.multivalued);
    }
}
