//! A document of every root, with every optional part, to hold both directions against.

use std::fmt::Debug;

use prost::Message;

use crate::dataone::*;
use crate::{Document, NodeId, Pid, Subject, Version, XmlLimits};

pub const RECORD: &str = r#"<d1:systemMetadata xmlns:d1="http://ns.dataone.org/service/types/v2.0"><serialVersion>3</serialVersion><identifier>doi:10.5072/é&amp;&lt;b&gt;</identifier><formatId>text/csv</formatId><size>12</size><checksum algorithm="sha1">AB12</checksum><submitter>CN=Submitter</submitter><rightsHolder>CN=Owner</rightsHolder><accessPolicy><allow><subject>public</subject><subject>CN=Reader</subject><permission>read</permission><permission>changePermission</permission></allow></accessPolicy><replicationPolicy replicationAllowed="true" numberReplicas="2"><preferredMemberNode>urn:node:B</preferredMemberNode><blockedMemberNode>urn:node:C</blockedMemberNode></replicationPolicy><obsoletes>old</obsoletes><obsoletedBy>new</obsoletedBy><archived>false</archived><dateUploaded>2020-01-02T03:04:05.000Z</dateUploaded><dateSysMetadataModified>2021-01-02T03:04:05.678901Z</dateSysMetadataModified><originMemberNode>urn:node:A</originMemberNode><authoritativeMemberNode>urn:node:B</authoritativeMemberNode><replica><replicaMemberNode>urn:node:A</replicaMemberNode><replicationStatus>invalidated</replicationStatus><replicaVerified>2022-01-02T03:04:05.000Z</replicaVerified></replica><seriesId>series</seriesId><mediaType name="text/csv"><property name="a&quot;&#10;b">c&#13;d</property></mediaType><fileName>données.csv</fileName></d1:systemMetadata>"#;

const NODE: &str = r#"replicate="true" synchronize="false" type="mn" state="up"><identifier>urn:node:A</identifier><name>A</name><description>About A</description><baseURL>https://a.invalid/mn</baseURL><services><service name="MNRead" version="v2" available="true"><restriction methodName="get"><subject>CN=Reader</subject></restriction></service></services><synchronization><schedule sec="0" min="0/5" hour="*" mday="?" mon="*" wday="6#3" year="*"/><lastHarvested>2020-01-02T03:04:05.000Z</lastHarvested><lastCompleteHarvest>2019-01-02T03:04:05.000Z</lastCompleteHarvest></synchronization><nodeReplicationPolicy><maxObjectSize>1</maxObjectSize><spaceAllocated>2</spaceAllocated><allowedNode>urn:node:B</allowedNode><allowedObjectFormat>text/csv</allowedObjectFormat></nodeReplicationPolicy><ping success="true" lastSuccess="2018-01-02T03:04:05.000Z"/><subject>CN=A</subject><contactSubject>CN=Contact</contactSubject><property key="k" type="t">v</property>"#;
const PEOPLE: &str = "<person><subject>CN=P</subject><givenName>G</givenName><familyName>F</familyName><email>p@a.invalid</email><isMemberOf>CN=G</isMemberOf><equivalentIdentity>CN=Q</equivalentIdentity><verified>true</verified></person><group><subject>CN=G</subject><groupName>N</groupName><hasMember>CN=P</hasMember><rightsHolder>CN=Q</rightsHolder></group>";
const SLICE: &str = r#"count="1" start="4" total="9">"#;

/// Reads a document, checks that writing gives the same text back, and returns it as written in
/// both versions.
fn both_ways<T: Document + Message + Default + PartialEq + Debug>(
    schema: &str,
    rest: &str,
) -> [String; 2] {
    let (root, space) = (T::ROOT, if rest.starts_with('>') { "" } else { " " });
    let namespace = format!("http://ns.dataone.org/service/types/{schema}");
    let text = format!(r#"<d1:{root} xmlns:d1="{namespace}"{space}{rest}</d1:{root}>"#);
    let value = T::from_xml(text.as_bytes(), XmlLimits::default()).unwrap();

    let written = [Version::V1, Version::V2].map(|version| value.to_xml(version));
    assert_eq!(written[1].lines().nth(1), Some(text.as_str()));
    assert_eq!(T::decode(value.encode_to_vec().as_slice()).unwrap(), value);
    written
}

pub fn written() -> Vec<String> {
    let record = RECORD.split_once(r#"v2.0""#).unwrap().1.strip_suffix("</d1:systemMetadata>");
    [
        both_ways::<SystemMetadata>("v2.0", record.unwrap()),
        both_ways::<Node>("v2.0", NODE),
        both_ways::<NodeList>("v2.0", &format!("><node {NODE}</node>")),
        both_ways::<ObjectFormatList>("v2.0", &format!(r#"{SLICE}<objectFormat><formatId>f</formatId><formatName>F</formatName><formatType>DATA</formatType><mediaType name="a/b"/><extension>x</extension></objectFormat>"#)),
        both_ways::<Log>("v2.0", &format!("{SLICE}<logEntry><entryId>1</entryId><identifier>p</identifier><ipAddress>::1</ipAddress><userAgent>u</userAgent><subject>public</subject><event>only_in_v2</event><dateLogged>2020-01-02T03:04:05.000Z</dateLogged><nodeIdentifier>urn:node:A</nodeIdentifier></logEntry>")),
        both_ways::<OptionList>("v2.0", r#"key="k" description="d"><option>o</option>"#),
        both_ways::<ObjectList>("v1", &format!(r#"{SLICE}<objectInfo><identifier>p</identifier><formatId>f</formatId><checksum algorithm="MD5">ab</checksum><dateSysMetadataModified>2020-01-02T03:04:05.000Z</dateSysMetadataModified><size>1</size></objectInfo>"#)),
        both_ways::<ObjectLocationList>("v1", "><identifier>p</identifier><objectLocation><nodeIdentifier>urn:node:A</nodeIdentifier><baseURL>https://a.invalid/mn</baseURL><version>v1</version><url>https://a.invalid/mn/v1/object/p</url><preference>1</preference></objectLocation>"),
        both_ways::<Session>("v1", &format!("><subject>CN=P</subject><subjectInfo>{PEOPLE}</subjectInfo>")),
        both_ways::<SubjectList>("v1", "><subject>CN=P</subject>"),
        both_ways::<ChecksumAlgorithmList>("v1", "><algorithm>MD5</algorithm>"),
        both_ways::<Pid>("v1", ">p"),
        both_ways::<NodeId>("v1", ">urn:node:A"),
        both_ways::<Subject>("v1", ">CN=P"),
        both_ways::<QueryEngineList>("v1.1", "><queryEngine>solr</queryEngine>"),
        both_ways::<QueryEngineDescription>("v1.1", "><queryEngineVersion>1</queryEngineVersion><querySchemaVersion>2</querySchemaVersion><name>solr</name><additionalInfo>i</additionalInfo><queryField><name>id</name><description>d</description><type>string</type><searchable>true</searchable><returnable>false</returnable><sortable>true</sortable><multivalued>false</multivalued></queryField>"),
    ]
    .concat()
}

#[test]
fn every_field_survives_reading_and_writing_and_v1_leaves_out_its_additions() {
    let written = written();
    for only_in_v2 in ["seriesId", "fileName", "<property", "<extension", "only_in_v2"] {
        let mut in_v1 = written.iter().step_by(2);
        assert!(!in_v1.any(|document| document.contains(only_in_v2)), "{only_in_v2}");
    }
}
