//! People, groups and sessions.

use std::collections::BTreeSet;

use super::{Group, Person, Session, SubjectInfo, SubjectList};
use crate::Subject;
use crate::xml::{Element, NonEmpty, Result, Writer, Xml};

impl SubjectInfo {
    /// All that this says `subject` also is: its equivalent identities, the groups of any of them
    /// and the groups of those, and verifiedUser. People who merely appear in it add nothing.
    pub fn aliases_of(&self, subject: &Subject) -> BTreeSet<Subject> {
        let (mut found, mut to_visit) = (BTreeSet::from([subject.clone()]), vec![subject]);
        let mut is_verified = false;
        while let Some(next) = to_visit.pop() {
            let mut linked = Vec::new();
            for person in self.persons.iter().filter(|person| person.subject == *next) {
                is_verified |= person.verified();
                linked.extend(person.equivalent_identities.iter().chain(&person.member_of));
            }
            let groups = self.groups.iter().filter(|group| group.members.contains(next));
            linked.extend(groups.map(|group| &group.subject));
            linked.retain(|&other| !other.is_symbolic() && found.insert(other.clone()));
            to_visit.extend(linked);
        }
        found.remove(subject);
        found.extend(is_verified.then(Subject::verified));
        found
    }
}

impl Xml for Person {
    fn read(element: &mut Element) -> Result<Self> {
        Ok(Self {
            subject: element.required("subject")?,
            given_names: NonEmpty::texts(element.one_or_more("givenName")?),
            family_name: element.required::<NonEmpty>("familyName")?.0,
            emails: NonEmpty::texts(element.all("email")?),
            member_of: element.all("isMemberOf")?,
            equivalent_identities: element.all("equivalentIdentity")?,
            verified: element.optional("verified")?,
        })
    }

    fn write(&self, writer: &mut Writer) {
        writer.child("subject", &self.subject);
        writer.each("givenName", &self.given_names);
        writer.child("familyName", &self.family_name);
        writer.each("email", &self.emails);
        writer.each("isMemberOf", &self.member_of);
        writer.each("equivalentIdentity", &self.equivalent_identities);
        writer.each("verified", &self.verified);
    }
}

impl Xml for Group {
    fn read(element: &mut Element) -> Result<Self> {
        Ok(Self {
            subject: element.required("subject")?,
            name: element.required::<NonEmpty>("groupName")?.0,
            members: element.all("hasMember")?,
            rights_holders: element.one_or_more("rightsHolder")?,
        })
    }

    fn write(&self, writer: &mut Writer) {
        writer.child("subject", &self.subject);
        writer.child("groupName", &self.name);
        writer.each("hasMember", &self.members);
        writer.each("rightsHolder", &self.rights_holders);
    }
}

impl Xml for SubjectInfo {
    const BLANK_IS_ABSENT: bool = false;

    fn read(element: &mut Element) -> Result<Self> {
        Ok(Self { persons: element.all("person")?, groups: element.all("group")? })
    }

    fn write(&self, writer: &mut Writer) {
        writer.each("person", &self.persons);
        writer.each("group", &self.groups);
    }
}

impl Xml for SubjectList {
    fn read(element: &mut Element) -> Result<Self> {
        Ok(Self { subjects: element.all("subject")? })
    }

    fn write(&self, writer: &mut Writer) {
        writer.each("subject", &self.subjects);
    }
}

impl Xml for Session {
    fn read(element: &mut Element) -> Result<Self> {
        let subject = element.required("subject")?;
        Ok(Self { subject, subject_info: element.optional("subjectInfo")? })
    }

    fn write(&self, writer: &mut Writer) {
        writer.child("subject", &self.subject);
        writer.each("subjectInfo", &self.subject_info);
    }
}
