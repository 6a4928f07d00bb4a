//! Certificates made by openssl, and requests made with them by curl.

use std::fs;
use std::process::Command;

use crate::harness::*;

pub const PROXY: &str = "proxyCertInfo=critical,language:id-ppl-inheritAll";

/// Each certificate has `NAME.pem`, and `NAME.chain` with its key and its issuers, as a grid proxy has.
pub struct Grid(pub Certificates);

pub struct Order<'a> {
    pub name: &'a str,
    pub issuer: &'a str,
    pub subject: &'a str,
    pub extensions: &'a str,
    pub days: i32,
    pub is_rsa: bool,
}

impl Grid {
    /// It has `ca`, and `coordinator` for a server on loopback.
    pub fn new() -> Self {
        let grid = Self(Certificates::new());
        fs::write(grid.0.path("ca.issuers"), "").unwrap();
        grid
    }

    pub fn user(&self, name: &str, subject: &str) {
        let extensions = "basicConstraints=CA:FALSE\nkeyUsage=digitalSignature";
        self.issue(Order { name, issuer: "ca", subject, extensions, days: 9, is_rsa: true });
    }

    pub fn issue(&self, Order { name, issuer, subject, extensions, days, is_rsa }: Order) {
        let openssl = |words: String, last: &[&str]| {
            run(Command::new("openssl")
                .args(words.split(' '))
                .args(last)
                .current_dir(self.0.path("")))
            .text()
        };
        let key = if is_rsa { "rsa:2048" } else { "ec -pkeyopt ec_paramgen_curve:P-256" };
        fs::write(self.0.path("extensions"), extensions).unwrap();
        openssl(
            format!("req -new -newkey {key} -nodes -keyout {name}.key -out request -subj"),
            &[subject],
        );
        let signing =
            format!("-CA {issuer}.pem -CAkey {issuer}.key -set_serial {}", fastrand::u32(1..));
        openssl(
            format!(
                "x509 -req -in request {signing} -days {days} -extfile extensions -out {name}.pem"
            ),
            &[],
        );

        let read = |file: String| self.0.read(&file);
        let (own, above) = (read(format!("{name}.pem")), read(format!("{issuer}.issuers")));
        let chain = [&*own, &read(format!("{name}.key")), &above].concat();
        fs::write(self.0.path(&format!("{name}.chain")), chain).unwrap();
        fs::write(self.0.path(&format!("{name}.issuers")), own + &above).unwrap();
    }

    /// Like `200 and the body`. The status is 000 if the handshake has failed.
    pub fn curl(&self, cache: &OwnCache, name: &str, path: &str, flags: &[&str]) -> String {
        let mut curl = Command::new("curl");
        curl.args([
            "--silent",
            "--noproxy",
            "*",
            "--write-out",
            "%{stderr}%{http_code}",
            "--cacert",
        ]);
        curl.arg(self.0.path("ca.pem")).arg("--cert").arg(self.0.path(&format!("{name}.chain")));
        let done = run(curl.args(flags).arg(cache.url(path).replace("http:", "https:")));
        format!("{} {}", done.stderr, done.stdout).trim().to_owned()
    }
}

impl<'a> Order<'a> {
    pub fn proxy(name: &'a str, issuer: &'a str, subject: &'a str) -> Self {
        Self { name, issuer, subject, extensions: PROXY, days: 1, is_rsa: false }
    }
}
