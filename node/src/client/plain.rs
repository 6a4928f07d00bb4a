//! A client of the files below one URL, on a server that need not be DataONE's.

use std::io;

use reqwest::StatusCode;
use reqwest::header::{ACCEPT_ENCODING, HeaderMap, RANGE};
use reqwest::redirect::{Attempt, Policy};

use super::{BaseUrl, CallError, Reply, Result, http_client, is_same_host};
use crate::access::Secret;
use crate::config::Limits;
use crate::tls::Tls;

#[derive(Clone)]
pub struct PlainClient {
    http: reqwest::Client,
    base: BaseUrl,
    limits: Limits,
    token: Option<Secret>,
}

impl PlainClient {
    /// It follows no redirect that leads out from under `base`.
    pub fn new(base: BaseUrl, limits: Limits, tls: &Tls) -> io::Result<Self> {
        let folder = format!("{}/", base.path().trim_end_matches('/'));
        let policy = Policy::custom(move |attempt: Attempt| {
            let is_inside = is_same_host(&attempt) && attempt.url().path().starts_with(&folder);
            if is_inside { attempt.follow() } else { attempt.stop() }
        });
        let http = http_client(&base, tls, |builder| builder.redirect(policy))?;
        Ok(Self { http, base, limits, token: None })
    }

    pub fn with_token(self, token: Option<Secret>) -> Self {
        Self { token, ..self }
    }

    pub fn base(&self) -> &BaseUrl {
        &self.base
    }

    /// `path` is encoded, and starts with a slash.
    pub async fn get(&self, path: &str, headers: HeaderMap) -> Result<Reply> {
        let asks_for_range = headers.contains_key(RANGE);
        let request = self.http.get(format!("{}{path}", self.base));
        let request = request.headers(headers).header(ACCEPT_ENCODING, "identity");
        let request = self.token.iter().fold(request, |it, token| it.bearer_auth(token.expose()));
        let reply = Reply::to(request, self.limits).await?;
        match reply.status() {
            StatusCode::OK => Ok(reply),
            StatusCode::PARTIAL_CONTENT if asks_for_range => Ok(reply),
            status => {
                Err(CallError::Garbled(format!("it answers {status}, and not with the file")))
            }
        }
    }
}
