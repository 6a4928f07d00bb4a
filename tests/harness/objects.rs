//! Objects to publish.

use std::fmt::Debug;
use std::str::FromStr;

use d1sync_proto::dataone::{AccessPolicy, Algorithm, Group, Permission, Person, SystemMetadata};
use d1sync_proto::{Subject, Timestamp};

use super::{Field, text, xml};

pub const EML: &str = "https://eml.ecoinformatics.org/eml-2.2.0";

pub fn name<T: FromStr<Err: Debug>>(text: &str) -> T {
    text.parse().unwrap()
}

pub fn some<T: FromStr<Err: Debug>>(text: &str) -> Option<T> {
    Some(name(text))
}

pub fn policy(rules: &[(&str, Permission)]) -> AccessPolicy {
    let each = rules
        .iter()
        .flat_map(|&(subject, given)| AccessPolicy::allowing(name(subject), given).rules);
    AccessPolicy { rules: each.collect() }
}

pub fn person(subject: &str) -> Person {
    let (given_names, emails) = (vec!["Test".to_owned()], vec!["test@example.invalid".to_owned()]);
    Person {
        subject: name(subject),
        given_names,
        family_name: "Account".to_owned(),
        emails,
        ..Person::default()
    }
}

pub fn group(subject: &str, owner: &str, members: &[&str]) -> Group {
    let members = members.iter().map(|member| name(member)).collect();
    Group {
        subject: name(subject),
        name: "A group".to_owned(),
        members,
        rights_holders: vec![name(owner)],
    }
}

/// Public. A scripted member fills in the dates and nodes that are left empty.
#[derive(Debug, Clone)]
pub struct Object {
    pub meta: SystemMetadata,
    pub bytes: Vec<u8>,
}

impl Object {
    pub fn new(pid: &str, format: &str, bytes: impl Into<Vec<u8>>) -> Self {
        let bytes = bytes.into();
        let meta = SystemMetadata {
            identifier: name(pid),
            format_id: name(format),
            size: bytes.len() as u64,
            checksum: Algorithm::Sha1.checksum(&bytes),
            submitter: some("CN=Submitter"),
            rights_holder: name("CN=Owner"),
            access_policy: Some(AccessPolicy::allowing(Subject::public(), Permission::Read)),
            ..SystemMetadata::default()
        };
        Self { meta, bytes }
    }

    pub fn data(pid: &str) -> Self {
        Self::new(pid, "text/csv", format!("pid\n{pid}\n"))
    }

    pub fn eml(pid: &str) -> Self {
        Self::new(pid, EML, format!("<eml><!-- {pid} --></eml>"))
    }

    /// `count` objects of which every third is science metadata, dated an hour apart from 2020 on.
    pub fn many(prefix: &str, count: usize) -> impl Iterator<Item = Self> {
        (0..count).map(move |number| {
            let pid = format!("{prefix}.{number:06}");
            let date =
                name::<Timestamp>("2020-01-01") + std::time::Duration::from_hours(number as u64);
            if number % 3 == 0 { Self::eml(&pid) } else { Self::data(&pid) }.dated(date)
        })
    }

    pub fn with(mut self, edit: impl FnOnce(&mut SystemMetadata)) -> Self {
        edit(&mut self.meta);
        self
    }

    pub fn dated(self, date: Timestamp) -> Self {
        self.with(|meta| meta.date_modified = Some(date))
    }

    /// For its rights holder and these alone.
    pub fn only_for(self, rules: &[(&str, Permission)]) -> Self {
        self.with(|meta| meta.access_policy = Some(policy(rules)))
    }

    /// The body of `create`, or with `newPid` that of `update`.
    pub fn fields(&self, pid_field: &'static str) -> Vec<Field> {
        vec![
            ("object", self.bytes.clone()),
            xml("sysmeta", &self.meta),
            text(pid_field, self.pid()),
        ]
    }

    pub fn pid(&self) -> &str {
        self.meta.identifier.as_str()
    }
}
