//! Other ways to a file that is on this machine's disk, such as GridFTP or a shared mount.

use std::net::IpAddr;
use std::path::Path;

use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use ipnet::IpNet;

use super::path::encode_path;

pub const PLACEHOLDERS: [&str; 2] = ["{file}", "{name}"];

pub struct Transfer {
    pub clients: Vec<IpNet>,
    /// One part of the query, like `gsiftp` or `via=nfs`.
    pub option: String,
    pub urls: Vec<String>,
}

impl Transfer {
    pub fn is_for(&self, client: IpAddr, options: &[String]) -> bool {
        options.contains(&self.option) && self.clients.iter().any(|it| it.contains(&client))
    }

    /// `name` is the path in the repository, or the PID, and is encoded already.
    pub fn reply(&self, file: &Path, name: &str) -> Response {
        let (file, name) = (encode_path(&file.to_string_lossy()), name.trim_start_matches('/'));
        let line = |url: &String| url.replace("{file}", &file).replace("{name}", name) + "\r\n";
        ([(CONTENT_TYPE, "text/uri-list")], String::from_iter(self.urls.iter().map(line)))
            .into_response()
    }
}
