//! Compiles the `.proto` files with protox, so that the build needs no `protoc`.

const FILES: [&str; 5] = ["dataone", "state", "commands", "cluster", "api"];
const CHECKED_VALUES: [&str; 6] = ["Pid", "NodeId", "Subject", "FormatId", "Timestamp", "BlobId"];

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=protos");
    let files = protox::compile(FILES.map(|name| format!("d1sync/{name}.proto")), ["protos"])?;

    let mut builder = tonic_prost_build::configure()
        .type_attribute(".d1sync.v1", "#[derive(serde::Serialize)]")
        .bytes(".d1sync.cluster.Payload.command");
    for name in CHECKED_VALUES {
        builder = builder.extern_path(format!(".d1sync.values.{name}"), format!("crate::{name}"));
    }
    Ok(builder.compile_fds(files)?)
}
