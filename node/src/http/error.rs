//! Errors as DataONE's clients expect them: an XML document, or headers in answer to HEAD.
//!
//! A handler says only what went wrong. The layer [`render`] knows which method was called, and
//! adds the detail code that the specification gives that method.

use axum::extract::{Request, State};
use axum::http::header::RETRY_AFTER;
use axum::http::{HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use d1sync_proto::dataone::{Exception, ExceptionKind};
use d1sync_proto::{Pid, Version};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Member,
    Coordinator,
}

#[derive(Debug, Clone)]
pub struct ApiError {
    kind: ExceptionKind,
    status: u16,
    description: String,
    identifier: Option<String>,
}

impl ApiError {
    pub fn new(kind: ExceptionKind, description: impl ToString) -> Self {
        let description = description.to_string();
        Self { kind, status: kind.http_status(), description, identifier: None }
    }

    pub fn invalid_request(description: impl ToString) -> Self {
        Self::new(ExceptionKind::InvalidRequest, description)
    }

    pub fn invalid_token() -> Self {
        Self::new(ExceptionKind::InvalidToken, "the bearer token is not one that this node knows")
    }

    /// A ServiceFailure that is worth trying again, here or on another coordinator.
    pub fn unavailable(description: impl ToString) -> Self {
        Self { status: 503, ..Self::new(ExceptionKind::ServiceFailure, description) }
    }

    pub fn about(self, pid: &Pid) -> Self {
        Self { identifier: Some(pid.to_string()), ..self }
    }
}

impl From<std::io::Error> for ApiError {
    /// The cause may name our files, so only the log has it.
    fn from(error: std::io::Error) -> Self {
        tracing::error!("a request failed: {error}");
        Self::new(ExceptionKind::ServiceFailure, format!("storage failed: {}", error.kind()))
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        (status, axum::Extension(self)).into_response()
    }
}

pub async fn render(State(role): State<Role>, request: Request, next: Next) -> Response {
    let method = request.method().clone();
    let codes = detail_codes(role, &method, request.uri().path());
    let mut response = next.run(request).await;
    let Some(error) = response.extensions_mut().remove::<ApiError>() else {
        return response;
    };
    let code = codes.split(' ').find_map(|code| code.strip_prefix(letter(error.kind)));
    let exception = Exception {
        name: error.kind.name(),
        error_code: error.status.into(),
        detail_code: code.unwrap_or("0").to_owned(),
        identifier: error.identifier,
        description: Some(error.description),
        ..Exception::default()
    };

    let mut rendered = (response.status(), super::xml(&exception, Version::V2)).into_response();
    let headers = rendered.headers_mut();
    if error.status == 503 {
        headers.insert(RETRY_AFTER, 1.into());
    }
    if method == Method::HEAD {
        headers.insert("dataone-exception-name", header_text(&exception.name));
        headers.insert("dataone-exception-errorcode", error.status.into());
        headers.insert("dataone-exception-detailcode", header_text(&exception.detail_code));
        headers.insert("dataone-exception-description", header_text(exception.description()));
        if let Some(pid) = &exception.identifier {
            headers.insert("dataone-exception-pid", header_text(pid));
            headers.insert("dataone-exception-identifier", header_text(pid));
        }
    }
    rendered
}

/// Any text as a header's value: on one line, and short enough for every client.
pub fn header_text(text: &str) -> HeaderValue {
    let line = d1sync_proto::excerpt(text, 1000).replace(char::is_control, " ");
    HeaderValue::from_bytes(line.as_bytes()).unwrap_or(HeaderValue::from_static(""))
}

fn letter(kind: ExceptionKind) -> char {
    match kind {
        ExceptionKind::NotAuthorized => 'A',
        ExceptionKind::InvalidRequest => 'B',
        ExceptionKind::NotFound => 'F',
        ExceptionKind::InvalidSystemMetadata => 'M',
        ExceptionKind::NotImplemented => 'N',
        ExceptionKind::ServiceFailure => 'S',
        ExceptionKind::InvalidToken => 'T',
        ExceptionKind::IdentifierNotUnique => 'U',
        ExceptionKind::InsufficientResources => 'X',
    }
}

/// The codes of the method at `path`, which starts at the version, each after its [`letter`].
fn detail_codes(role: Role, method: &Method, path: &str) -> &'static str {
    let mut segments = path.split('/').skip(2);
    let (resource, names_one) = (segments.next().unwrap_or_default(), segments.next().is_some());
    match (method.as_str(), resource, names_one, role) {
        ("GET", "monitor", ..) => "X2045 S2042 N2041",
        ("GET", "object", false, _) => "A1520 T1530 B1540 S1580 N1560",
        ("GET", "object", true, _) => "A1000 T1010 F1020 S1030 N1001 X1002",
        ("HEAD", "object", true, Role::Member) => "A1360 T1370 F1380 S1390 N1361",
        ("HEAD", "object", true, Role::Coordinator) => "A4934 T4932 F4933 S4931 N4930",
        ("GET", "meta", true, _) => "A1040 T1050 F1060 S1090 N1041",
        ("GET", "checksum", true, _) => "A1400 T1430 F1420 B1402 S1410 N1401",
        ("POST", "object", _, Role::Member) => "A1100 T1110 B1102 M1180 U1120 X1160 S1190 N1101",
        ("GET", "" | "node", false, Role::Member) => "S2162 N2160",
        ("GET", "", false, Role::Coordinator) => "S4803 N4802",
        ("GET", "node", false, Role::Coordinator) => "S4801 N4800",
        ("GET", "formats", false, _) => "S4841 N4840",
        ("GET", "formats", true, _) => "F4848 S4846 N4845",
        ("GET" | "HEAD", "resolve", ..) => "A4120 T4130 F4140 S4150 N4131",
        ("POST", "synchronize", ..) => "A4962 T4963 S4961 N4960",
        _ => "",
    }
}
