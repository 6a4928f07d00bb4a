//! Guesses a file's format: science metadata by what is in it, and data by its extension.

use std::io::Read;

use quick_xml::NsReader;
use quick_xml::events::Event;
use quick_xml::name::ResolveResult;

use crate::xml::decode_stream;

/// How much of a file's start [`metadata_format`] wants.
pub const SNIFFED_BYTES: u64 = 64 << 10;

/// Root elements by namespace, where that is not the format's id already.
const OTHER_NAMESPACES: [(&str, &str); 3] = [
    ("http://purl.org/dryad/terms/", "http://datadryad.org/profile/v3.1"),
    ("http://datacite.org/schema/kernel-3", "http://datacite.org/schema/kernel-3.1"),
    ("http://www.isotc211.org/2005/gmi", "http://www.isotc211.org/2005/gmd"),
];

const NAMESPACES_THAT_ARE_IDS: [&str; 8] = [
    "eml://ecoinformatics.org/eml-2.0.0",
    "eml://ecoinformatics.org/eml-2.0.1",
    "eml://ecoinformatics.org/eml-2.1.0",
    "eml://ecoinformatics.org/eml-2.1.1",
    "https://eml.ecoinformatics.org/eml-2.2.0",
    "http://www.isotc211.org/2005/gmd",
    "http://www.openarchives.org/OAI/2.0/oai_dc/",
    "http://ns.dataone.org/metadata/schema/onedcx/v1.0",
];

/// The format of the science metadata that starts with these bytes, if they are any.
pub fn metadata_format(start: &[u8]) -> Option<&'static str> {
    let mut text = String::new();
    decode_stream(start).ok()?.read_to_string(&mut text).ok()?;
    if text.trim_start().starts_with(['{', '[']) {
        let is_dataset =
            ["\"@context\"", "schema.org", "Dataset\""].map(|mark| text.contains(mark));
        return (is_dataset == [true; 3]).then_some("science-on-schema.org/Dataset;ld+json");
    }
    let mut reader = NsReader::from_str(&text);
    let mut names = Vec::new();
    while let Ok((namespace, event)) = reader.read_resolved_event() {
        match (namespace, event) {
            (ResolveResult::Bound(namespace), Event::Start(_) | Event::Empty(_))
                if names.is_empty() =>
            {
                return format_of_namespace(namespace.into_inner());
            }
            (_, Event::Start(tag)) => names.push(tag.local_name().into_inner().to_owned()),
            (_, Event::Eof) => break,
            _ => {}
        }
    }
    // FGDC has no namespace, and its biological profile shows only in the elements that it adds.
    let has = |name: &str| names.iter().any(|found| found == name);
    let is_fgdc = names.first().is_some_and(|root| root == "metadata") && has("idinfo");
    let is_biological = has("taxonomy") || has("descgeog");
    is_fgdc.then_some(if is_biological { "FGDC-STD-001.1-1999" } else { "FGDC-STD-001-1998" })
}

fn format_of_namespace(namespace: &str) -> Option<&'static str> {
    let same = NAMESPACES_THAT_ARE_IDS.map(|id| (id, id));
    same.into_iter().chain(OTHER_NAMESPACES).find(|known| known.0 == namespace).map(|known| known.1)
}

pub fn data_format(extension: &str) -> &'static str {
    match extension.to_ascii_lowercase().as_str() {
        "csv" => "text/csv",
        "tsv" | "tab" => "text/tsv",
        "txt" => "text/plain",
        "md" => "text/markdown",
        "html" | "htm" => "text/html",
        "xml" => "text/xml",
        "rdf" => "application/rdf+xml",
        "json" | "jsonld" => "application/json",
        "geojson" => "application/geo+json",
        "kml" => "application/vnd.google-earth.kml+xml",
        "nc4" => "netCDF-4",
        "nc" => "netCDF-3",
        "h5" | "hdf5" => "application/x-hdf5",
        "parquet" => "application/vnd.apache.parquet",
        "fasta" | "fa" => "application/x-fasta",
        "pdf" => "application/pdf",
        "doc" => "application/msword",
        "docx" => "application/vnd.openxmlformats-officedocument.wordprocessingml.document",
        "xls" => "application/vnd.ms-excel",
        "xlsx" => "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
        "zip" => "application/zip",
        "gz" | "tgz" => "application/x-gzip",
        "tar" => "application/x-tar",
        "gif" => "image/gif",
        "jpg" | "jpeg" => "image/jpeg",
        "png" => "image/png",
        "tif" | "tiff" => "image/tiff",
        "wav" => "audio/x-wav",
        "mp4" => "video/mp4",
        "r" => "application/R",
        "py" => "application/x-python",
        "m" => "application/MATLAB",
        _ => "application/octet-stream",
    }
}
