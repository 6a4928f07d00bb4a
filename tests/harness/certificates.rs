//! An authority made by `d1sync certs`, and clients that trust it.

use std::fs;

use reqwest::blocking::Client;
use reqwest::{Certificate, Identity};
use serde_json::Value;
use tempfile::TempDir;

use super::{d1sync, http, run};

pub struct Certificates(TempDir);

impl Certificates {
    /// It has `ca` and `coordinator`.
    pub fn new() -> Self {
        let certificates = Self(tempfile::tempdir().unwrap());
        certificates.certs(&["init"]);
        certificates
    }

    #[track_caller]
    pub fn certs(&self, arguments: &[&str]) -> Value {
        run(d1sync(&[]).arg("certs").args(arguments).arg("--json").arg("--dir").arg(self.0.path()))
            .json()
    }

    pub fn path(&self, file: &str) -> String {
        self.0.path().join(file).display().to_string()
    }

    pub fn read(&self, file: &str) -> String {
        fs::read_to_string(self.path(file)).unwrap()
    }

    /// For a server or a command with the certificate of this name.
    pub fn variables(&self, name: &str) -> Vec<(&'static str, String)> {
        vec![
            ("D1SYNC_TLS_CERT", self.path(&format!("{name}.pem"))),
            ("D1SYNC_TLS_KEY", self.path(&format!("{name}.key"))),
            ("D1SYNC_TLS_CA", self.path("ca.pem")),
        ]
    }

    pub fn identity(&self, name: &str) -> Identity {
        let both = self.read(&format!("{name}.key")) + &self.read(&format!("{name}.pem"));
        Identity::from_pem(both.as_bytes()).unwrap()
    }

    pub fn client(&self, identity: Option<Identity>) -> Client {
        let authority = Certificate::from_pem(self.read("ca.pem").as_bytes()).unwrap();
        let builder = http::builder().tls_certs_only([authority]).tls_info(true);
        identity
            .into_iter()
            .fold(builder, |builder, identity| builder.identity(identity))
            .build()
            .unwrap()
    }
}
