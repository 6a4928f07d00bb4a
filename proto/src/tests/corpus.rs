//! Real files from DataONE, and its schemas. `D1_CORPUS` names the folder that holds them.

use std::fmt::Debug;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use crate::dataone::*;
use crate::{Document, Version, XmlError, XmlLimits, url};

pub fn corpus(name: &str) -> PathBuf {
    PathBuf::from(std::env::var("D1_CORPUS").expect("set D1_CORPUS")).join("dataone").join(name)
}

fn assert_schema_valid(document: &str) {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, document).unwrap();
    let output = Command::new("xmllint")
        .env("XML_CATALOG_FILES", corpus("schemas/catalog.xml"))
        .args(["--nonet", "--noout", "--schema"])
        .args([&corpus("schemas/dataoneTypes_v2.0.xsd"), file.path()])
        .output()
        .unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
}

fn read_and_write<T: Document + PartialEq + Debug>(bytes: &[u8]) -> Result<(), XmlError> {
    let value = T::from_xml(bytes, XmlLimits::default())?;
    let written = value.to_xml(Version::V2);
    assert_eq!(T::from_xml(written.as_bytes(), XmlLimits::default()).as_ref(), Ok(&value));
    // DataONE's schema for errors does not describe the errors that its clients expect.
    if T::ROOT != "error" {
        assert_schema_valid(&written);
        assert_schema_valid(&value.to_xml(Version::V1));
    }
    Ok(())
}

#[test]
#[ignore = "needs the corpus and xmllint"]
fn wire_files_are_read_or_refused_and_written_back_valid() {
    let (mut read, mut refused) = (0, 0);
    for file in fs::read_dir(corpus("wire")).unwrap().map(Result::unwrap) {
        let name = file.file_name().into_string().unwrap();
        let bytes = fs::read(file.path()).unwrap();
        let result = match name.split('_').next().unwrap() {
            "systemMetadata" | "sysmeta" => read_and_write::<SystemMetadata>(&bytes),
            "object" => read_and_write::<ObjectList>(&bytes),
            "node" => read_and_write::<Node>(&bytes),
            "nodeList" => read_and_write::<NodeList>(&bytes),
            "log" => read_and_write::<Log>(&bytes),
            "subject" => read_and_write::<SubjectInfo>(&bytes),
            "error" => read_and_write::<Exception>(&bytes),
            _ => panic!("what is {name}?"),
        };
        // error_invalid_request.xml is a sound document about an InvalidRequest.
        if name.contains("invalid") && !name.starts_with("error") {
            assert!(matches!(result, Err(XmlError::Invalid(_))), "{name}: {result:?}");
            refused += 1;
        } else {
            assert_eq!(result, Ok(()), "{name}");
            read += 1;
        }
    }
    assert_eq!((read, refused), (13, 2));
    let formats = fs::read(corpus("objectFormatListV2.xml")).unwrap();
    assert_eq!(read_and_write::<ObjectFormatList>(&formats), Ok(()));
}

#[test]
#[ignore = "needs the corpus and xmllint"]
fn a_document_of_every_type_is_valid_in_both_versions() {
    super::samples::written().iter().for_each(|document| assert_schema_valid(document));
}

#[test]
#[ignore = "needs the corpus"]
fn identifiers_are_encoded_as_dataone_encodes_them() {
    let table = fs::read_to_string(corpus("identifiers.tsv")).unwrap();
    let rows: Vec<_> = table.lines().filter_map(|line| line.split_once('\t')).collect();
    assert!(rows.len() > 40);
    for (text, encoded) in rows {
        assert_eq!(url::decode_path_segment(encoded).as_deref(), Some(text));
        if text.starts_with("common") || text.starts_with("path") {
            assert_eq!(url::encode_path_segment(text), encoded);
        }
        if text.starts_with("common") || text.starts_with("query") {
            assert_eq!(url::encode_query_value(text), encoded);
        }
    }
}
