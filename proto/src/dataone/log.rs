//! The access log.

use super::{Log, LogEntry};
use crate::xml::{Element, NonEmpty, Result, Writer, Xml};

/// v2 allows any event; v1 only these.
const V1_EVENTS: [&str; 7] = [
    "create",
    "read",
    "update",
    "delete",
    "replicate",
    "synchronization_failed",
    "replication_failed",
];

impl Xml for Log {
    fn read(element: &mut Element) -> Result<Self> {
        Ok(Self {
            start: element.attribute("start")?,
            total: element.attribute("total")?,
            entries: element.all("logEntry")?,
        })
    }

    fn write(&self, writer: &mut Writer) {
        let fits = |entry: &&LogEntry| writer.is_v2() || V1_EVENTS.contains(&entry.event.as_str());
        let entries: Vec<_> = self.entries.iter().filter(fits).collect();
        writer.slice(entries.len(), self.start, self.total);
        writer.each("logEntry", entries);
    }
}

impl Xml for LogEntry {
    fn read(element: &mut Element) -> Result<Self> {
        Ok(Self {
            entry_id: element.required::<NonEmpty>("entryId")?.0,
            identifier: element.required("identifier")?,
            ip_address: element.required("ipAddress")?,
            user_agent: element.required("userAgent")?,
            subject: element.required("subject")?,
            event: element.required::<NonEmpty>("event")?.0,
            date_logged: element.required("dateLogged")?,
            node: element.required("nodeIdentifier")?,
        })
    }

    fn write(&self, writer: &mut Writer) {
        writer.child("entryId", &self.entry_id);
        writer.child("identifier", &self.identifier);
        writer.child("ipAddress", &self.ip_address);
        writer.child("userAgent", &self.user_agent);
        writer.child("subject", &self.subject);
        writer.child("event", &self.event);
        writer.child("dateLogged", &self.date_logged);
        writer.child("nodeIdentifier", &self.node);
    }
}
