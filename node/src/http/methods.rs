//! A node's API as a table: each method with its name, its request and its detail codes.

use std::sync::Arc;

use axum::extract::Request;
use axum::handler::Handler;
use axum::http::{Method, Uri};
use axum::middleware::from_fn_with_state;
use axum::routing::{MethodFilter, on};
use axum::{Extension, Router};
use d1sync_proto::dataone::ExceptionKind;
use d1sync_proto::excerpt;

use super::error::render;
use super::request::IdentifierAt;
use super::{ApiError, ApiVersion};

/// The first version of the API that has a method.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Since {
    V1,
    V2,
}

#[derive(Debug, Clone, Copy)]
pub struct Route {
    /// DataONE's name for the method.
    pub name: &'static str,
    pub since: Since,
    /// Like `GET /meta/ID`, where `ID` takes the rest of the path.
    pub request: &'static str,
}

pub struct Methods<R> {
    router: Router<Arc<R>>,
    routes: Vec<Route>,
}

impl<R: Send + Sync + 'static> Methods<R> {
    pub(super) fn new() -> Self {
        Self { router: Router::new(), routes: Vec::new() }
    }

    /// `codes` are as the specification has them: `F1020` is NotFound, with that detail code.
    pub fn add<H: Handler<T, Arc<R>>, T: 'static>(
        mut self,
        (name, since, request): (&'static str, Since, &'static str),
        codes: &'static str,
        handler: H,
    ) -> Self {
        let (verb, path) = request.split_once(' ').unwrap_or_default();
        let verb = match verb {
            "HEAD" => MethodFilter::HEAD,
            "POST" => MethodFilter::POST,
            "PUT" => MethodFilter::PUT,
            "DELETE" => MethodFilter::DELETE,
            _ => MethodFilter::GET,
        };
        let route = on(verb, handler)
            .route_layer(Extension(IdentifierAt(path.matches('/').count())))
            .route_layer(from_fn_with_state(codes, render));
        let tail = path.replace("/ID", "/{*id}");
        let mut paths = vec![format!("/v2{}", tail.trim_end_matches('/'))];
        paths.extend((since == Since::V1).then(|| paths[0].replacen("v2", "v1", 1)));
        // R asks for the node document at the bare base URL.
        paths.extend((path == "/").then(|| "/".to_owned()));
        for path in paths {
            self.router = self.router.route(&path, route.clone());
        }
        self.routes.push(Route { name, since, request });
        self
    }

    pub fn routes(&self) -> Vec<Route> {
        self.routes.clone()
    }

    /// To be nested under the node's base URL.
    pub fn serve(self, node: Arc<R>) -> Router {
        let fallback = not_implemented.layer(from_fn_with_state::<_, _, (_, Request)>("", render));
        self.router
            .fallback(fallback.clone())
            .method_not_allowed_fallback(fallback)
            .with_state(node)
    }
}

async fn not_implemented(_: ApiVersion, method: Method, uri: Uri) -> ApiError {
    let call = format!("{method} {}", excerpt(uri.path(), 100));
    ApiError::new(ExceptionKind::NotImplemented, format!("this node does not implement {call}"))
}
