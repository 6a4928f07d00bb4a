//! The formats with which a new cluster starts: every METADATA and RESOURCE id that DataONE has
//! registered, and the common DATA ones. They reach the state through the founding command.

use d1sync_proto::dataone::{MediaType, ObjectFormat};

/// Id and name of the science metadata that is plain XML.
const XML_METADATA: &[(&str, &str)] = &[
    ("eml://ecoinformatics.org/eml-2.0.0", "EML 2.0.0"),
    ("eml://ecoinformatics.org/eml-2.0.1", "EML 2.0.1"),
    ("eml://ecoinformatics.org/eml-2.1.0", "EML 2.1.0"),
    ("eml://ecoinformatics.org/eml-2.1.1", "EML 2.1.1"),
    ("https://eml.ecoinformatics.org/eml-2.2.0", "EML 2.2.0"),
    ("FGDC-STD-001-1998", "FGDC CSDGM"),
    ("FGDC-STD-001.1-1999", "FGDC CSDGM, biological profile"),
    ("FGDC-STD-001.2-1999", "FGDC CSDGM, shoreline profile"),
    ("http://www.esri.com/metadata/esriprof80.dtd", "FGDC CSDGM, Esri profile"),
    ("INCITS-453-2009", "ISO 19115, North American profile"),
    ("http://www.isotc211.org/2005/gmd", "ISO 19139"),
    ("http://www.isotc211.org/2005/gmd-noaa", "ISO 19139, NOAA variant"),
    ("http://www.isotc211.org/2005/gmd-pangaea", "ISO 19139, PANGAEA variant"),
    ("http://www.loc.gov/METS/", "METS"),
    ("http://rs.tdwg.org/dwc/xsd/simpledarwincore/", "Simple Darwin Core"),
    ("http://digir.net/schema/conceptual/darwin/2003/1.0/darwin2.xsd", "Darwin Core 2"),
    ("http://datadryad.org/profile/v3.1", "Dryad profile 3.1"),
    ("http://purl.org/dryad/terms/", "Dryad terms"),
    ("ddi:codebook:2_5", "DDI Codebook 2.5"),
    ("http://www.icpsr.umich.edu/DDI", "DDI Codebook, ICPSR namespace"),
    ("http://purl.org/ornl/schema/mercury/terms/v1.0", "ORNL Mercury terms 1.0"),
    ("http://datacite.org/schema/kernel-3.0", "DataCite 3.0"),
    ("http://datacite.org/schema/kernel-3.1", "DataCite 3.1"),
    ("http://ns.dataone.org/metadata/schema/onedcx/v1.0", "DataONE extended Dublin Core 1.0"),
    ("http://www.openarchives.org/OAI/2.0/oai_dc/", "OAI Dublin Core"),
    ("https://purl.dataone.org/collections-1.0.0", "DataONE collection 1.0.0"),
    ("https://purl.dataone.org/collections-1.1.0", "DataONE collection 1.1.0"),
    ("https://purl.dataone.org/portals-1.0.0", "DataONE portal 1.0.0"),
    ("https://purl.dataone.org/portals-1.1.0", "DataONE portal 1.1.0"),
    ("https://ns.dataone.org/service/types/v2.0#SystemMetadata", "DataONE system metadata"),
    ("http://ns.dataone.org/service/types/v2.0#ObjectFormatList", "DataONE format list"),
];

/// Each has a format in two beta versions of EML 2.0.0.
const EML_BETA_MODULES: &str = "access attribute constraint coverage dataset distribution entity \
                                literature party physical project protocol resource software";

/// Type, id, name, media type and extension.
#[rustfmt::skip]
const OTHERS: &[[&str; 5]] = &[
    ["RESOURCE", "http://www.openarchives.org/ore/terms", "OAI-ORE resource map", "application/rdf+xml", "rdf"],
    ["RESOURCE", "http://docs.annotatorjs.org/en/v1.2.x/annotation-format.html", "Annotator 1.2 annotation", "application/json", "json"],
    ["METADATA", "http://www.unidata.ucar.edu/namespaces/netcdf/ncml-2.2", "NcML 2.2", "application/ncML+xml", "ncml"],
    ["METADATA", "science-on-schema.org/Dataset;ld+json", "schema.org Dataset", "application/ld+json", "jsonld"],
    ["DATA", "netCDF-3", "netCDF 3", "application/netcdf", "nc"],
    ["DATA", "netCDF-4", "netCDF 4", "application/netcdf", "nc"],
    ["DATA", "text/tsv", "Tab-separated values", "text/tab-separated-values", "tsv"],
    ["DATA", "image/geotiff", "GeoTIFF", "image/tiff", "tiff"],
    ["DATA", "application/R", "R script", "text/x-rsrc", "R"],
    ["DATA", "application/x-python", "Python script", "text/x-python", "py"],
    ["DATA", "application/MATLAB", "MATLAB script", "text/x-matlab", "m"],
];

/// Data formats whose id is their media type: id, name and extension.
#[rustfmt::skip]
const MEDIA_TYPES: &[[&str; 3]] = &[
    ["application/octet-stream", "Any bytes", "data"],
    ["text/plain", "Text", "txt"],
    ["text/csv", "CSV", "csv"],
    ["text/html", "HTML", "html"],
    ["text/markdown", "Markdown", "md"],
    ["text/xml", "XML text", "xml"],
    ["application/xml", "XML", "xml"],
    ["application/rdf+xml", "RDF/XML", "rdf"],
    ["application/json", "JSON", "json"],
    ["application/geo+json", "GeoJSON", "json"],
    ["application/pdf", "PDF", "pdf"],
    ["application/zip", "Zip archive", "zip"],
    ["application/x-gzip", "gzip file", "gz"],
    ["application/x-tar", "tar archive", "tar"],
    ["application/x-hdf5", "HDF5", "h5"],
    ["application/x-fasta", "FASTA sequences", "fasta"],
    ["application/vnd.apache.parquet", "Parquet", "parquet"],
    ["application/vnd.shp+zip", "Zipped shapefile", "zip"],
    ["application/vnd.google-earth.kml+xml", "KML", "kml"],
    ["application/msword", "Word 97", "doc"],
    ["application/vnd.ms-excel", "Excel 97", "xls"],
    ["application/vnd.openxmlformats-officedocument.wordprocessingml.document", "Word", "docx"],
    ["application/vnd.openxmlformats-officedocument.spreadsheetml.sheet", "Excel", "xlsx"],
    ["image/gif", "GIF", "gif"],
    ["image/jpeg", "JPEG", "jpg"],
    ["image/png", "PNG", "png"],
    ["image/tiff", "TIFF", "tiff"],
    ["audio/x-wav", "WAV audio", "wav"],
    ["video/mp4", "MP4 video", "mp4"],
];

pub fn table() -> Vec<ObjectFormat> {
    let xml_metadata = |id: &str, name: &str| format(["METADATA", id, name, "text/xml", "xml"]);
    let mut table: Vec<_> = XML_METADATA.iter().map(|(id, name)| xml_metadata(id, name)).collect();
    for module in EML_BETA_MODULES.split_whitespace() {
        for version in ["2.0.0beta4", "2.0.0beta6"] {
            let id = format!("-//ecoinformatics.org//eml-{module}-{version}//EN");
            table.push(xml_metadata(&id, &format!("EML {version}, {module} module")));
        }
    }
    table.extend(OTHERS.iter().copied().map(format));
    table.extend(
        MEDIA_TYPES.iter().map(|&[id, name, extension]| format(["DATA", id, name, id, extension])),
    );
    table.into_iter().flatten().collect()
}

fn format([format_type, id, name, media_type, extension]: [&str; 5]) -> Option<ObjectFormat> {
    Some(ObjectFormat {
        id: id.parse().ok()?,
        name: name.to_owned(),
        format_type: format_type.to_owned(),
        media_type: Some(MediaType { name: media_type.to_owned(), properties: Vec::new() }),
        extension: Some(extension.to_owned()),
    })
}

#[cfg(test)]
mod tests {
    use d1sync_proto::dataone::ObjectFormatList;
    use d1sync_proto::{Document, XmlLimits};

    use super::*;

    #[test]
    #[ignore = "needs the corpus"]
    fn the_table_has_every_stored_format_of_dataones_list_and_agrees_with_it() {
        let path = std::env::var("D1_CORPUS").unwrap() + "/dataone/objectFormatListV2.xml";
        let theirs =
            ObjectFormatList::from_xml(&std::fs::read(path).unwrap(), XmlLimits::default());
        let unnamed = |format| ObjectFormat { name: String::new(), ..format };
        let theirs: Vec<_> = theirs.unwrap().formats.into_iter().map(unnamed).collect();
        let ours: Vec<_> = table().into_iter().map(unnamed).collect();

        for format in &ours {
            assert!(theirs.contains(format), "DataONE does not have {format:?}");
        }
        for format in theirs.iter().filter(|format| format.is_stored()) {
            assert!(ours.contains(format), "we do not have {format:?}");
        }
    }
}
