//! Compiles the `.proto` files with protox, so that the build needs no `protoc`.

const FILES: [&str; 9] =
    ["dataone", "gocdb", "state", "commands", "cluster", "api", "region", "member", "cache"];
const CHECKED_VALUES: [&str; 6] = ["Pid", "NodeId", "Subject", "FormatId", "Timestamp", "BlobId"];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=protos");
    let files = protox::compile(FILES.map(|name| format!("d1sync/{name}.proto")), ["protos"])?;

    let mut builder = tonic_prost_build::configure()
        .type_attribute(".d1sync.v1", "#[derive(serde::Serialize)]")
        .type_attribute(".d1sync.gocdb.Id", "#[derive(PartialOrd, Ord)]")
        .type_attribute(".d1sync.gocdb.Link", "#[derive(PartialOrd, Ord)]")
        .bytes(".d1sync.cluster.Payload.command");
    for field in ["record", "cursor"] {
        let only_if_present = "#[serde(skip_serializing_if = \"Option::is_none\")]";
        builder = builder.field_attribute(format!(".d1sync.v1.Event.{field}"), only_if_present);
    }
    for name in CHECKED_VALUES {
        builder = builder.extern_path(format!(".d1sync.values.{name}"), format!("crate::{name}"));
    }
    Ok(builder.compile_fds(files)?)
}
