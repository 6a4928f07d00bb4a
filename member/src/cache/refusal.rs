//! Why a request is not served: a status, and a line of plain text.

use std::io;
use std::time::Duration;

use axum::http::header::{ALLOW, RETRY_AFTER, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use d1sync_node::access::Denial;
use d1sync_node::client::CallError;
use d1sync_node::http::ApiError;

pub type Result<T = Response> = std::result::Result<T, Refusal>;

/// What every 503 tells its reader.
pub const COME_BACK_AFTER: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Refusal {
    pub status: StatusCode,
    pub reason: String,
}

impl Refusal {
    pub fn new(status: StatusCode, reason: impl ToString) -> Self {
        Self { status, reason: reason.to_string() }
    }

    pub fn bad_request(reason: impl ToString) -> Self {
        Self::new(StatusCode::BAD_REQUEST, reason)
    }

    pub fn forbidden(reason: impl ToString) -> Self {
        Self::new(StatusCode::FORBIDDEN, reason)
    }

    pub fn not_found(reason: impl ToString) -> Self {
        Self::new(StatusCode::NOT_FOUND, reason)
    }

    pub fn read_only(reason: impl ToString) -> Self {
        Self::new(StatusCode::METHOD_NOT_ALLOWED, reason)
    }

    pub fn bad_gateway(reason: impl ToString) -> Self {
        Self::new(StatusCode::BAD_GATEWAY, reason)
    }

    pub fn please_wait(reason: impl std::fmt::Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, format!("please wait: {reason}"))
    }

    /// For a call of ours that `whom` has not answered well.
    pub fn after_call(whom: &str, error: CallError) -> Self {
        match error {
            CallError::Local(error) => error.into(),
            CallError::Timeout(_) => {
                Self::new(StatusCode::GATEWAY_TIMEOUT, format!("{whom}: {error}"))
            }
            _ => Self::bad_gateway(format!("{whom}: {error}")),
        }
    }
}

impl From<io::Error> for Refusal {
    /// The cause may name our files, so only the log has it.
    fn from(error: io::Error) -> Self {
        tracing::error!("storage failed: {error}");
        let status = match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => {
                StatusCode::INSUFFICIENT_STORAGE
            }
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, format!("storage failed: {}", error.kind()))
    }
}

impl From<Denial> for Refusal {
    fn from(denial: Denial) -> Self {
        Self::new(StatusCode::UNAUTHORIZED, denial)
    }
}

impl From<ApiError> for Refusal {
    fn from(error: ApiError) -> Self {
        Self::new(error.status(), error.description())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let line = self.reason.replace(char::is_control, " ") + "\n";
        let mut response = (self.status, line).into_response();
        let (name, value) = match self.status {
            StatusCode::UNAUTHORIZED => (WWW_AUTHENTICATE, HeaderValue::from_static("Bearer")),
            StatusCode::METHOD_NOT_ALLOWED => (ALLOW, HeaderValue::from_static("GET, HEAD")),
            StatusCode::SERVICE_UNAVAILABLE => (RETRY_AFTER, COME_BACK_AFTER.as_secs().into()),
            _ => return response,
        };
        response.headers_mut().insert(name, value);
        response
    }
}
