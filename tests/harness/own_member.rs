//! A process of `d1sync member`.

use std::path::PathBuf;

use d1sync_proto::{Document, Version};
use reqwest::blocking::multipart::{Form, Part};
use tempfile::TempDir;

use super::{ADMIN, Object, Process, Reply, d1sync, request, reserve_address};

pub struct OwnMember {
    pub id: String,
    pub url: String,
    address: String,
    process: Option<Process>,
    folder: TempDir,
}

impl OwnMember {
    pub fn start(name: &str, flags: &[&str]) -> Self {
        let mut member = Self::stopped(name);
        member.restart(flags);
        member
    }

    pub fn stopped(name: &str) -> Self {
        let (address, folder) = (reserve_address(), tempfile::tempdir().unwrap());
        Self {
            id: format!("urn:node:{name}"),
            url: format!("http://{address}/mn"),
            address,
            process: None,
            folder,
        }
    }

    pub fn data_dir(&self) -> PathBuf {
        self.folder.path().join("data")
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn restart(&mut self, flags: &[&str]) {
        self.kill();
        let mut command = d1sync(&[]);
        command
            .args(["member", "--node-id", &self.id, "--listen", &self.address, "--data-dir"])
            .arg(self.data_dir());
        command.args(flags).env("D1SYNC_ADMIN_TOKEN", ADMIN);
        self.process
            .insert(Process::spawn(&mut command, &self.folder.path().join("log")))
            .wait_until_listening();
    }

    pub fn try_create(&self, object: &Object, token: Option<&str>) -> Reply {
        let form = Form::new()
            .part("object", Part::bytes(object.bytes.clone()).file_name("content.bin"))
            .part("sysmeta", Part::text(object.meta.to_xml(Version::V2)).file_name("sysmeta.xml"))
            .text("pid", object.pid().to_owned());
        request("POST", &format!("{}/v2/object", self.url), token, |request| {
            request.multipart(form)
        })
    }

    #[track_caller]
    pub fn create(&self, object: &Object) {
        let reply = self.try_create(object, Some(ADMIN));
        assert_eq!(reply.status, 200, "{}", reply.text());
    }
}
