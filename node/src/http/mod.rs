//! Serving HTTP, and the parts of DataONE's REST API that members and coordinators share.

mod common;
mod door;
mod error;
mod files;
mod form;
mod header_case;
mod methods;
mod object;
mod request;
mod serve;
mod session;
mod unread;
mod upload;

use std::time::Duration;

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
pub use common::{common_methods, generated_identifier};
use d1sync_proto::{Document, Version};
pub use door::{Door, Origin};
pub use error::{ApiError, header_text};
pub(crate) use files::content_range;
pub use files::{attachment, chunks_of, keep_browsers_from_running, part_asked_for};
pub use form::Form;
pub use methods::{Methods, Route, Since};
pub use object::send_object;
pub use request::{ApiVersion, Identifier, Parameters};
pub use serve::{FinalSlash, Listener, until_stalled};
pub use session::{Repository, Role, Session, find, permitted};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;
pub use upload::{checked_upload, invalid_record};

pub type ApiResult<T = Response> = Result<T, ApiError>;

pub fn xml(document: &impl Document, version: Version) -> Response {
    ([(CONTENT_TYPE, "text/xml; charset=UTF-8")], document.to_xml(version)).into_response()
}

/// What a method answers whose result is only that it has succeeded.
pub fn ok() -> ApiResult {
    Ok("OK".into_response())
}

/// A turn for work that anyone can ask for, that can be long, and that goes on if they leave. Move
/// it into that work. There are few, so that such requests cannot take every blocking thread.
pub async fn long_work_turn() -> ApiResult<SemaphorePermit<'static>> {
    static TURNS: Semaphore = Semaphore::const_new(8);
    let turn = timeout(Duration::from_secs(10), TURNS.acquire()).await.ok().and_then(Result::ok);
    turn.ok_or_else(|| ApiError::unavailable("too many long requests are under way"))
}
