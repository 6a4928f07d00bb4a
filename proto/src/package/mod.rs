//! Data packages: the resource map that names their parts, and the formats of those.

mod detect;
mod resource_map;

pub use detect::{SNIFFED_BYTES, data_format, metadata_format};
pub use resource_map::{Part, RESOURCE_MAP_FORMAT, ResourceMap};
