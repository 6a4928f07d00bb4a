//! What an X.509 certificate says about its holder. Whether to believe it is for `tls` to decide.

use d1sync_proto::dataone::SubjectInfo;
use d1sync_proto::{Document, Subject, Timestamp, XmlLimits};
use x509_cert::der::Decode;
use x509_cert::der::asn1::{ObjectIdentifier, Utf8StringRef};
use x509_cert::der::oid::db::rfc4519::CN;
use x509_cert::der::oid::db::rfc5280::ID_KP_CLIENT_AUTH;
use x509_cert::ext::pkix::ExtendedKeyUsage;
use x509_cert::ext::pkix::name::DirectoryString;
use x509_cert::name::Name;

use super::Denial;

const SUBJECT_INFO: ObjectIdentifier = ObjectIdentifier::new_unwrap("1.3.6.1.4.1.34998.2.1");

#[derive(Debug, Clone)]
pub struct Certificate {
    /// As RFC 4514 and DataONE spell it: `CN=urn:node:X,DC=dataone,DC=org`. A server's may be empty.
    pub subject: Option<Subject>,
    /// The last in its subject.
    pub common_name: Option<String>,
    /// From DataONE's subjectInfo extension.
    pub aliases: Vec<Subject>,
    pub expires: Timestamp,
    pub is_for_clients: bool,
}

impl Certificate {
    pub fn from_der(der: &[u8]) -> Result<Self, String> {
        let unreadable = |error| format!("the certificate cannot be read: {error}");
        let certificate = x509_cert::Certificate::from_der(der).map_err(unreadable)?;
        let content = certificate.tbs_certificate();
        let subject: Option<Subject> = content.subject().to_string().parse().ok();

        let mut extensions = content.extensions().into_iter().flatten();
        let mut aliases = Vec::new();
        if let Some(extension) = extensions.find(|extension| extension.extn_id == SUBJECT_INFO) {
            // CILogon wraps the XML in a UTF8String, and other authorities do not.
            let value = extension.extn_value.as_bytes();
            let xml = Utf8StringRef::from_der(value).map_or(value, |text| text.as_str().as_bytes());
            let info = SubjectInfo::from_xml(xml, XmlLimits::default())
                .map_err(|error| format!("the certificate's subjectInfo is wrong: {error}"))?;
            aliases.extend(subject.iter().flat_map(|subject| info.aliases_of(subject)));
        }
        let uses = content.get_extension::<ExtendedKeyUsage>().map_err(unreadable)?;
        Ok(Self {
            subject,
            common_name: common_name(content.subject()),
            aliases,
            expires: content.validity().not_after.to_system_time().into(),
            is_for_clients: uses.is_none_or(|(_, uses)| uses.0.contains(&ID_KP_CLIENT_AUTH)),
        })
    }

    /// A connection can outlive the certificate with which it began.
    pub(super) fn subject_now(&self) -> Result<Subject, Denial> {
        if crate::now() > self.expires {
            return Err(Denial::Other(format!("the certificate expired at {}", self.expires)));
        }
        self.subject.clone().ok_or_else(|| Denial::Other("the certificate has no subject".into()))
    }
}

fn common_name(subject: &Name) -> Option<String> {
    let last = subject.iter().filter(|part| part.oid == CN).last()?;
    Some(DirectoryString::try_from(&last.value).ok()?.value().into_owned())
}
