//! Where remote files come from.

pub mod dataone;
pub mod origin;
pub mod scripted;
