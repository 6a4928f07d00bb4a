//! A plain HTTP client that shares nothing with the product's.

use std::sync::LazyLock;
use std::time::Duration;

use d1sync_proto::dataone::Exception;
use d1sync_proto::{Document, XmlLimits};
use reqwest::blocking::{Client, RequestBuilder};
use reqwest::header::HeaderMap;

static CLIENT: LazyLock<Client> = LazyLock::new(|| {
    d1sync_node::client::use_ring_for_tls();
    let builder = Client::builder().no_proxy().tls_certs_only([]).timeout(Duration::from_secs(20));
    // Servers come and go in these tests, and a pooled connection would outlive its own.
    builder.redirect(reqwest::redirect::Policy::none()).pool_max_idle_per_host(0).build().unwrap()
});

#[derive(Debug, Default)]
pub struct Reply {
    /// Zero if no reply came.
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Vec<u8>,
}

pub fn request(
    method: &str,
    url: &str,
    token: Option<&str>,
    finish: impl FnOnce(RequestBuilder) -> RequestBuilder,
) -> Reply {
    let builder = CLIENT.request(method.parse().unwrap(), url);
    let builder = token.into_iter().fold(builder, RequestBuilder::bearer_auth);
    let reply = finish(builder).send().and_then(|reply| {
        Ok(Reply {
            status: reply.status().as_u16(),
            headers: reply.headers().clone(),
            body: reply.bytes()?.into(),
        })
    });
    reply.unwrap_or_else(|error| Reply { body: format!("{error:?}").into(), ..Reply::default() })
}

pub fn get(url: &str, token: Option<&str>) -> Reply {
    request("GET", url, token, |request| request)
}

impl Reply {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn header(&self, name: &str) -> &str {
        str::from_utf8(self.headers[name].as_bytes()).unwrap()
    }

    #[track_caller]
    pub fn document<D: Document>(&self) -> D {
        let document = D::from_xml(&self.body, XmlLimits::default());
        document.unwrap_or_else(|error| panic!("{error}: {} {}", self.status, self.text()))
    }

    /// Like `404 NotFound 1060`.
    #[track_caller]
    pub fn error(&self) -> String {
        let error: Exception = self.document();
        assert_eq!(error.error_code, u32::from(self.status));
        format!("{} {} {}", self.status, error.name, error.detail_code)
    }
}
