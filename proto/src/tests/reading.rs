//! Reading XML as servers write it, and refusing what they should not.

use std::io::Cursor;

use super::samples::RECORD;
use crate::dataone::*;
use crate::{Document, Version, XmlError, XmlLimits};

fn read(bytes: impl AsRef<[u8]>) -> Result<SystemMetadata, XmlError> {
    SystemMetadata::from_xml(bytes.as_ref(), XmlLimits::default())
}

fn utf16(text: &str, to_bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(to_bytes).collect()
}

fn in_every_encoding(text: &str) -> Vec<Vec<u8>> {
    let declared = |label| format!("<?xml version='1.0' encoding='{label}'?>{text}");
    vec![
        format!("\u{FEFF}{text}").into(),
        format!("\u{FEFF}{}", declared("ISO-8859-1")).into(),
        format!("\r\n {}", declared("UTF-8")).into(),
        declared("UTF-16").into(),
        utf16(&format!("\u{FEFF}{}", declared("UTF-16")), u16::to_le_bytes),
        utf16(&format!("\u{FEFF}{text}"), u16::to_be_bytes),
        utf16(&declared("UTF-16LE"), u16::to_le_bytes),
        declared("ISO-8859-1").chars().map(|c| c as u8).collect(),
        encoding_rs::MACINTOSH.encode(&declared("macintosh")).0.into(),
    ]
}

#[test]
fn every_spelling_gives_the_same_record() {
    let mut spellings = in_every_encoding(RECORD);
    spellings.extend(
        [
            RECORD.replace("d1:", "ns7:").replace(":d1=", ":ns7="),
            RECORD.replace("d1:", "").replace(":d1=", "="),
            RECORD.replace("size>", "d1:size>"),
            format!("<?xml-stylesheet href='a.xsl'?><!-- c -->{RECORD}<!-- c -->\n"),
            format!("<!DOCTYPE a SYSTEM 'http://a.invalid/' [<!ENTITY b 'c>d'>]>{RECORD}"),
            RECORD.replace('>', ">\r\n\t ").replace("</", " \n</"),
            RECORD.replace(">old<", "><![CDATA[ol]]><!-- c -->&#x64;<"),
            RECORD.replace("2020-01-02T03:04:05.000Z", "2020-01-01T21:04:05-06:00"),
            RECORD.replace("2020-01-02T03:04:05.000Z", "2020-01-02T03:04:05"),
            RECORD
                .replace("<size>12</size>", "")
                .replace("<seriesId>", "<size>+012</size><seriesId>"),
            RECORD.replace(">false<", ">0<").replace("<blocked", "<blockedMemberNode/><blocked"),
            RECORD.replace(
                "<allow>",
                "<allow><subject/><permission>write</permission></allow><allow>",
            ),
        ]
        .map(String::into_bytes),
    );
    for spelling in spellings {
        assert_eq!(read(&spelling), Ok(read(RECORD).unwrap()), "{}", spelling.escape_ascii());
    }
}

#[test]
fn a_fault_is_named() {
    let deep = format!("{}{}<size>", "<a>".repeat(300), "</a>".repeat(300));
    let large = format!("<!--{}--><size>", " ".repeat(4 << 20));
    for (from, to, message) in [
        ("<size>12</size>", "", "in <systemMetadata>: the required <size> is missing"),
        ("<size>", "<size>1</size><size>", "<size> appears more than once"),
        ("<size>", "<colour/><size>", "<colour> does not belong here"),
        (">12<", ">-1<", r#"in <size>: "-1" is not a whole number"#),
        (">old<", ">o ld<", r#"in <obsoletes>: "o ld" is not a legal identifier"#),
        (">old<", ">&b;<", "the entity &b; is never expanded"),
        (">AB12<", "><", "in <checksum>: the value is missing"),
        ("données", "&#1;", "U+0001 is illegal in XML"),
        (">read<", ">own<", r#""own" is not one of read, write, changePermission"#),
        ("<size>", &deep, "past the depth limit of 256"),
        ("<size>", &large, "past the limit of 4194304 bytes"),
    ] {
        let error = read(RECORD.replace(from, to)).unwrap_err();
        assert!(error.to_string().contains(message), "{error} should say {message}");
        assert!(!matches!(error, XmlError::Garbled(_)), "{error:?}");
    }
}

#[test]
fn what_is_not_the_document_at_all_is_garbled() {
    let undeclared_latin1: Vec<u8> = RECORD.chars().map(|c| c as u8).collect();
    let html = b"<!DOCTYPE html><html><p>Sorry<br></html>";
    for bytes in [html, &b"OK"[..], b"{}", &undeclared_latin1, RECORD.repeat(2).as_bytes()] {
        assert!(matches!(read(bytes), Err(XmlError::Garbled(_))), "{}", bytes.escape_ascii());
    }
    for length in 0..RECORD.len() {
        assert!(matches!(read(&RECORD.as_bytes()[..length]), Err(XmlError::Garbled(_))));
    }
}

#[test]
fn whatever_a_damaged_record_is_read_as_can_be_written_and_read_again() {
    let mut random = fastrand::Rng::with_seed(7);
    let mut accepted = 0;
    for _ in 0..3000 {
        let mut bytes = RECORD.as_bytes().to_vec();
        let at = random.usize(..bytes.len());
        let noise = [random.u8(..), *random.choice(b"<>&\"' \n#;/x9").unwrap()];
        bytes.splice(at..at + random.usize(..2), [noise[random.usize(..2)]]);
        if let Ok(record) = read(&bytes) {
            assert_eq!(read(record.to_xml(Version::V2)), Ok(record));
            accepted += 1;
        }
    }
    assert!(accepted > 100, "only {accepted} were accepted");
}

fn entry(pid: &str, size: &str) -> String {
    format!(
        "<objectInfo><identifier>{pid}</identifier><formatId>f</formatId>\
         <checksum algorithm='MD5'>ab</checksum>\
         <dateSysMetadataModified>2020-01-01</dateSysMetadataModified><size>{size}</size></objectInfo>"
    )
}

/// The identifiers on a page, with `!` before those whose entry is malformed.
fn list(bytes: Vec<u8>) -> Result<Vec<String>, XmlError> {
    let mut reader = ListingReader::open(Cursor::new(bytes), XmlLimits::default())?;
    let mut found = Vec::new();
    while let Some(entry) = reader.next_entry()? {
        found.push(match entry {
            ListingEntry::Valid(info) => info.identifier.to_string(),
            ListingEntry::Malformed { identifier, .. } => format!("!{}", identifier.unwrap()),
        });
    }
    Ok(found)
}

#[test]
fn a_malformed_entry_costs_a_listing_only_itself() {
    let deep = format!("{}{}", "<a>".repeat(300), "</a>".repeat(300));
    let entries = [
        ("é", "1"),
        ("b", "big"),
        ("c d", "1"),
        ("e", "&x;"),
        ("f", &deep),
        ("g&h", "1"),
        ("i", "1"),
    ];
    let entries = entries.map(|(pid, size)| entry(pid, size)).concat();
    for page in in_every_encoding(&format!("<objectList total='x'>{entries}</objectList>")) {
        assert_eq!(list(page).unwrap(), ["é", "!b", "!c d", "!e", "!f", "g&h", "i"]);
    }
}

#[test]
fn tags_that_are_wrong_inside_one_entry_spoil_no_other() {
    let attributes: String = (0..300).map(|number| format!(" a{number}=''")).collect();
    for (broken, expected) in [
        (entry("b", "1<2"), "!b"),
        (entry("b", "1</i>"), "!b"),
        (entry("b", "1").replace("</formatId>", ""), "!b"),
        (entry("b", "1").replace("</objectInfo>", ""), "b"),
        (entry("b", "1").replace("<size", &format!("<size{attributes}")), "!b"),
        (entry("b", &" ".repeat(5 << 20)), "!b"),
    ] {
        let page =
            format!("<objectList>{}{broken}{}</objectList>", entry("a", "1"), entry("c", "1"));
        assert_eq!(list(page.into()).unwrap(), ["a", expected, "c"]);
    }
    let bottomless = format!("<objectList><objectInfo>{}", "<a>".repeat(200_000));
    assert!(matches!(list(bottomless.into()), Err(XmlError::PastLimit(_))));
}

#[test]
fn a_listing_that_stops_between_entries_is_cut_short() {
    let page = format!("<objectList total='2'>{}", entry("a", "1"));
    assert!(matches!(list(page.into()), Err(XmlError::Garbled(_))));
}

#[test]
fn an_error_document_has_no_namespace_and_keeps_markup_as_text() {
    let error = Exception::synchronization_failed("a\"b", "urn:node:CN", "<b>\0</b>");
    assert_eq!(
        error.to_xml(Version::V2).lines().nth(1).unwrap(),
        "<error name=\"SynchronizationFailed\" errorCode=\"0\" detailCode=\"6001\" \
         identifier=\"a&quot;b\" nodeId=\"urn:node:CN\">\
         <description>&lt;b&gt;\u{FFFD}&lt;/b&gt;</description></error>"
    );
}
