//! A process of `d1sync member`.

use std::path::PathBuf;

use d1sync_proto::url::encode_path_segment;
use tempfile::TempDir;

use super::{ADMIN, Cluster, Field, Object, Process, Reply, d1sync, reserve_address, send};

pub struct OwnMember {
    pub id: String,
    pub url: String,
    pub variables: Vec<(&'static str, String)>,
    pub address: String,
    process: Option<Process>,
    folder: TempDir,
}

impl OwnMember {
    pub fn start(name: &str, flags: &[&str]) -> Self {
        let mut member = Self::stopped(name);
        member.restart(flags);
        member
    }

    /// A registered member that pushes with its own secret, and reuses no answer of the cluster's.
    pub fn of(cluster: &Cluster, name: &str, flags: &[&str]) -> Self {
        let origin = cluster.origin(1);
        let flags = [&["--coordinator", &origin, "--identity-max-age", "0s"], flags].concat();
        let mut member = Self::start(name, &flags);
        cluster.add(&member.url);
        let secret = cluster.cli(&["node", "token", &member.id]).text();
        member.restart(&[&flags[..], &["--token", secret.trim()]].concat());
        member
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().unwrap()
    }

    pub fn call(
        &self,
        method: &str,
        resource: &str,
        id: &str,
        token: Option<&str>,
        fields: Vec<Field>,
    ) -> Reply {
        send(
            method,
            &format!("{}/v2/{resource}/{}", self.url, encode_path_segment(id)),
            token,
            fields,
        )
    }

    pub fn get(&self, resource: &str, id: &str, token: Option<&str>) -> Reply {
        self.call("GET", resource, id, token, Vec::new())
    }

    pub fn stopped(name: &str) -> Self {
        let (address, folder) = (reserve_address(), tempfile::tempdir().unwrap());
        Self {
            id: format!("urn:node:{name}"),
            url: format!("http://{address}/mn"),
            variables: Vec::new(),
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
        command.args(flags).env("D1SYNC_ADMIN_TOKEN", ADMIN).envs(self.variables.clone());
        self.process
            .insert(Process::spawn(&mut command, &self.folder.path().join("log")))
            .wait_until_listening();
    }

    pub fn try_create(&self, object: &Object, token: Option<&str>) -> Reply {
        self.call("POST", "object", "", token, object.fields("pid"))
    }

    #[track_caller]
    pub fn create(&self, object: &Object) {
        let reply = self.try_create(object, Some(ADMIN));
        assert_eq!(reply.status, 200, "{}", reply.text());
    }
}
