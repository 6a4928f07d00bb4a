//! Serving HTTP, and the parts of DataONE's REST API that members and coordinators share.

mod error;
mod form;
mod read_api;
mod request;
mod serve;

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use d1sync_proto::{Document, Version};
pub use error::{ApiError, Role};
pub use form::Form;
pub use read_api::{Repository, dataone_api, readable};
pub use request::{ApiVersion, Identifier, Parameters};
pub use serve::serve;

pub type ApiResult<T = Response> = Result<T, ApiError>;

pub fn xml(document: &impl Document, version: Version) -> Response {
    ([(CONTENT_TYPE, "text/xml; charset=UTF-8")], document.to_xml(version)).into_response()
}
