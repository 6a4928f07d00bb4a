//! The calls that change what a member holds.

use std::io;

use bytes::Bytes;
use d1sync_proto::dataone::SystemMetadata;
use futures_util::Stream;
use reqwest::multipart::{Form, Part};
use reqwest::{Body, Method};

use super::{Client, Reply, Result, path_of};
use crate::config::Limits;

/// An object's bytes, of which its record gives the size.
pub struct Upload(Body);

impl Upload {
    pub fn streamed(bytes: impl Stream<Item = io::Result<Bytes>> + Send + 'static) -> Self {
        Self(Body::wrap_stream(bytes))
    }
}

impl From<Vec<u8>> for Upload {
    fn from(bytes: Vec<u8>) -> Self {
        Self(bytes.into())
    }
}

impl Client {
    /// `create`, or `update` if the record obsoletes another.
    pub async fn publish(&self, meta: &SystemMetadata, Upload(bytes): Upload) -> Result<()> {
        let (request, field) = match &meta.obsoletes {
            Some(old) => (self.request(Method::PUT, &path_of("object", old)?)?, "newPid"),
            None => (self.request(Method::POST, "object")?, "pid"),
        };
        let form = Form::new()
            .text(field, meta.identifier.to_string())
            .part("sysmeta", self.xml_part(meta))
            .part("object", Part::stream_with_length(bytes, meta.size).file_name("content.bin"));
        let limits = Limits { request_timeout: self.limits.time_for(meta.size), ..self.limits };
        Reply::to(request.multipart(form), limits).await?.discard().await
    }

    pub async fn update_system_metadata(&self, meta: &SystemMetadata) -> Result<()> {
        let form = Form::new().text("pid", meta.identifier.to_string());
        let form = form.part("sysmeta", self.xml_part(meta));
        let request = self.request(Method::PUT, "meta")?.multipart(form);
        Reply::to(request, self.limits).await?.discard().await
    }
}
