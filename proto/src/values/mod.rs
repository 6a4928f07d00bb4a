//! Values that are checked once, where they enter, and trusted from then on.

mod blob_id;
mod names;
mod timestamp;

pub use blob_id::BlobId;
pub use names::{FormatId, NodeId, Pid, Subject};
pub use timestamp::Timestamp;

/// Text that is not what its place calls for. The message quotes it and says why.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidValue(String);

impl InvalidValue {
    pub(crate) fn new(text: &str, complaint: impl std::fmt::Display) -> Self {
        Self(format!("{:?} {complaint}", excerpt(text, 60)))
    }
}

/// The start of `text`, so that outside input cannot make a message as long as it likes.
pub fn excerpt(text: &str, max_chars: usize) -> String {
    match text.char_indices().nth(max_chars) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text.to_owned(),
    }
}
