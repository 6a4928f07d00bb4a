//! OAI-ORE resource maps, read and written as RDF, since the same graph has many spellings in XML.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use oxrdf::vocab::rdf;
use oxrdf::{Literal, NamedNode, Term, Triple};
use oxrdfxml::{RdfXmlParser, RdfXmlSerializer};
use quick_xml::Reader;
use quick_xml::events::Event;

use crate::url::{decode_path_segment, encode_path_segment};
use crate::xml::{Error, Result, decode};
use crate::{Pid, excerpt};

pub const RESOURCE_MAP_FORMAT: &str = "http://www.openarchives.org/ore/terms";

const ORE: &str = "http://www.openarchives.org/ore/terms/";
const DCTERMS: &str = "http://purl.org/dc/terms/";
const CITO: &str = "http://purl.org/spar/cito/";
const PROV: &str = "http://www.w3.org/ns/prov#";

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct ResourceMap {
    pub parts: BTreeMap<Pid, Part>,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Part {
    /// Its path in the package's folder, as the map's author wrote it.
    pub location: Option<String>,
    /// The parts of which it is the science metadata.
    pub documents: BTreeSet<Pid>,
}

impl ResourceMap {
    /// A part that cannot be identified is an error, so that no package passes for whole without it.
    pub fn from_xml(bytes: &[u8]) -> Result<Self> {
        let text = decode(bytes)?;
        let (mut aggregated, mut documents) = (Vec::new(), Vec::new());
        let (mut identifiers, mut locations) = (BTreeMap::new(), BTreeMap::new());
        for triple in RdfXmlParser::new().lenient().for_slice(from_the_root_on(&text)?) {
            let Triple { subject, predicate, object } = triple.map_err(not_rdf)?;
            let (subject, object) = (text_of(subject.into()), text_of(object));
            let is = |namespace, name| predicate.as_str().strip_prefix(namespace) == Some(name);
            if is(ORE, "aggregates") {
                aggregated.push(object);
            } else if is(ORE, "isAggregatedBy") {
                aggregated.push(subject);
            } else if is(DCTERMS, "identifier") {
                identifiers.insert(subject, object);
            } else if is(PROV, "atLocation") {
                locations.insert(subject, object);
            } else if is(CITO, "documents") {
                documents.push((subject, object));
            } else if is(CITO, "isDocumentedBy") {
                documents.push((object, subject));
            }
        }

        let pid_of = |resource: &String| -> Option<Pid> {
            let in_url = || decode_path_segment(resource.split_once("/resolve/")?.1);
            identifiers.get(resource).cloned().or_else(in_url)?.trim().parse().ok()
        };
        let mut map = Self::default();
        for resource in &aggregated {
            let pid = pid_of(resource).ok_or_else(|| {
                Error::Invalid(format!("the part {} has no identifier", excerpt(resource, 200)))
            })?;
            map.parts.entry(pid).or_default().location = locations.get(resource).cloned();
        }
        if map.parts.is_empty() {
            return Err(Error::Invalid("the map aggregates nothing".to_owned()));
        }
        for (metadata, data) in &documents {
            if let Some(part) = pid_of(metadata).and_then(|pid| map.parts.get_mut(&pid)) {
                part.documents.extend(pid_of(data));
            }
        }
        Ok(map)
    }

    /// The map whose own identifier is `pid`. Resources are named by `prefix` and their PID.
    pub fn to_xml(&self, pid: &Pid, prefix: &str) -> io::Result<Vec<u8>> {
        let name = |iri: String| NamedNode::new(iri).map_err(io::Error::other);
        let resource = |pid: &Pid| name(format!("{prefix}{}", encode_path_segment(pid.as_str())));
        let term =
            |namespace: &str, name: &str| NamedNode::new_unchecked([namespace, name].concat());
        let (map, identifier) = (resource(pid)?, term(DCTERMS, "identifier"));
        let aggregation = name(format!("{}#aggregation", map.as_str()))?;

        let mut triples = vec![
            Triple::new(map.clone(), rdf::TYPE, term(ORE, "ResourceMap")),
            Triple::new(map.clone(), identifier.clone(), Literal::from(pid.as_str())),
            Triple::new(map.clone(), term(ORE, "describes"), aggregation.clone()),
            Triple::new(aggregation.clone(), rdf::TYPE, term(ORE, "Aggregation")),
            Triple::new(aggregation.clone(), term(ORE, "isDescribedBy"), map),
        ];
        for pid in self.parts.keys() {
            triples.push(Triple::new(aggregation.clone(), term(ORE, "aggregates"), resource(pid)?));
        }
        for (pid, part) in &self.parts {
            let this = resource(pid)?;
            let mut state = |predicate, object: Term| {
                triples.push(Triple::new(this.clone(), predicate, object));
            };
            state(identifier.clone(), Literal::from(pid.as_str()).into());
            state(term(ORE, "isAggregatedBy"), aggregation.clone().into());
            if let Some(location) = &part.location {
                state(term(PROV, "atLocation"), Literal::from(location.as_str()).into());
            }
            for data in &part.documents {
                state(term(CITO, "documents"), resource(data)?.into());
            }
            for data in &part.documents {
                triples.push(Triple::new(
                    resource(data)?,
                    term(CITO, "isDocumentedBy"),
                    this.clone(),
                ));
            }
        }

        let mut serializer = RdfXmlSerializer::new();
        for (prefix, namespace) in
            [("ore", ORE), ("dcterms", DCTERMS), ("cito", CITO), ("prov", PROV)]
        {
            serializer = serializer.with_prefix(prefix, namespace).map_err(io::Error::other)?;
        }
        let mut writer = serializer.for_writer(Vec::new());
        triples.iter().try_for_each(|triple| writer.serialize_triple(triple))?;
        writer.finish()
    }
}

/// Some maps give a resource as a literal, so the two are not told apart.
fn text_of(term: Term) -> String {
    match term {
        Term::NamedNode(node) => node.into_string(),
        Term::Literal(literal) => literal.value().to_owned(),
        other => other.to_string(),
    }
}

/// Leaves out the declaration, whose encoding no longer holds, and the DOCTYPE, whose entities the
/// RDF parser would expand.
fn from_the_root_on(text: &str) -> Result<&str> {
    let (mut reader, mut root) = (Reader::from_str(text), None);
    loop {
        let position = reader.buffer_position() as usize;
        match (reader.read_event().map_err(not_rdf)?, root) {
            (Event::Start(_) | Event::Empty(_), None) => root = text.get(position..),
            (Event::DocType(_), Some(_)) => return Err(not_rdf("a DOCTYPE is out of place")),
            (Event::Eof, _) => return root.ok_or_else(|| not_rdf("it has no element")),
            _ => {}
        }
    }
}

fn not_rdf(fault: impl ToString) -> Error {
    Error::Garbled(format!("it is not RDF/XML: {}", excerpt(&fault.to_string(), 200)))
}
