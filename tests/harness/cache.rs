//! A process of `d1sync cache`.

use std::fs::{self, Permissions};
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::Command;

use d1sync_node::disk::files_below;
use tempfile::TempDir;

use super::*;

/// Not the coordinators'.
pub const CACHE_ADMIN: &str = "cache-admin-secret";

pub struct OwnCache {
    pub address: String,
    pub variables: Vec<(&'static str, String)>,
    process: Option<Process>,
    folder: TempDir,
}

pub fn is_root() -> bool {
    fs::metadata("/proc/self").unwrap().uid() == 0
}

pub fn set_mode(path: &Path, mode: u32) {
    fs::set_permissions(path, Permissions::from_mode(mode)).unwrap();
}

impl OwnCache {
    pub fn stopped() -> Self {
        let folder = tempfile::tempdir().unwrap();
        set_mode(folder.path(), 0o755);
        Self { address: reserve_address(), variables: Vec::new(), process: None, folder }
    }

    /// It reuses no answer of the cluster's, and no error.
    pub fn of(cluster: &Cluster, flags: &[&str]) -> Self {
        let mut cache = Self::stopped();
        cache.variables = vec![
            ("D1SYNC_COORDINATOR", cluster.origin(1)),
            ("D1SYNC_ACCESS_MAX_AGE", "0s".to_owned()),
            ("D1SYNC_ERROR_MAX_AGE", "0s".to_owned()),
        ];
        cache.restart(flags);
        cache
    }

    /// With the repository `web`, which is the folder `/v2` there.
    pub fn before(web: &Web, flags: &[&str]) -> Self {
        let mut cache = Self::stopped();
        cache.define(&format!("[web]\norigin = '{}/v2'\nreaders = ['public']", web.url));
        cache.restart(flags);
        cache
    }

    /// Writes the file of repositories, in which `@` stands for this cache's own folder.
    pub fn define(&mut self, toml: &str) {
        let file = self.path("repositories.toml");
        fs::write(&file, toml.replace('@', self.folder.path().to_str().unwrap())).unwrap();
        self.variables.push(("D1SYNC_REPOSITORIES", file.display().to_string()));
    }

    /// It takes uploads only if it is not root.
    pub fn never_as_root(&mut self) {
        self.variables.extend(is_root().then(|| ("D1SYNC_USER", "nobody".to_owned())));
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// One that every user can write.
    pub fn make_folder(&self, name: &str) -> PathBuf {
        fs::create_dir_all(self.path(name)).unwrap();
        set_mode(&self.path(name), 0o777);
        self.path(name)
    }

    /// By another process: a child that one of our threads forks would inherit the open file, which
    /// could then not be run.
    pub fn write_script(&self, name: &str, body: &str) {
        let write = ["-c", "printf '#!/bin/sh\\n%s\\n' \"$1\" >\"$0\" && chmod 755 \"$0\""];
        let body = body.replace("@/", &format!("{}/", self.folder.path().display()));
        run(Command::new("sh").args(write).arg(self.path(name)).arg(body)).text();
    }

    pub fn command(&self, flags: &[&str]) -> Command {
        let mut command = d1sync(&[]);
        command.args(["cache", "--listen", &self.address, "--data-dir"]).arg(self.path("data"));
        command.args(flags).env("D1SYNC_ADMIN_TOKEN", CACHE_ADMIN).envs(self.variables.clone());
        command
    }

    pub fn restart(&mut self, flags: &[&str]) {
        self.kill();
        let process = Process::spawn(&mut self.command(flags), &self.path("log"));
        self.process.insert(process).wait_until_listening();
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().unwrap()
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address)
    }

    pub fn get(&self, path: &str) -> Reply {
        get(&self.url(path), None)
    }

    pub fn ask(&self, method: &str, path: &str, headers: &[(&str, &str)]) -> Reply {
        request(method, &self.url(path), None, |request| {
            headers.iter().fold(request, |request, &(name, value)| request.header(name, value))
        })
    }

    pub fn put(&self, path: &str, token: Option<&str>, body: impl Into<Vec<u8>>) -> Reply {
        request("PUT", &self.url(path), token, |request| request.body(body.into()))
    }

    /// Sends these lines as they are, which no client's reading of URLs has tidied.
    pub fn begin(&self, request: &str, rest: &str) -> TcpStream {
        let mut socket = TcpStream::connect(&self.address).unwrap();
        let text = format!("{request} HTTP/1.1\r\nHost: cache\r\nConnection: close\r\n{rest}");
        socket.write_all(text.as_bytes()).unwrap();
        socket
    }

    pub fn raw(&self, request: &str, rest: &str) -> String {
        let mut reply = String::new();
        self.begin(request, rest).read_to_string(&mut reply).unwrap();
        reply
    }

    /// `series` is without `d1sync_cache_`.
    pub fn metric(&self, series: &str) -> u64 {
        sample(&self.get("/metrics").text(), &format!("d1sync_cache_{series}")) as u64
    }

    /// The names of the files that it has on disk, whole or not, sorted.
    pub fn stored(&self) -> Vec<String> {
        let files = files_below(&self.path("data/files")).flatten();
        let names = files.map(|file| file.file_name().unwrap().to_str().unwrap().to_owned());
        let mut names = Vec::from_iter(names.filter(|name| !name.starts_with('.')));
        names.sort();
        names
    }

    pub fn file_of(&self, name: &str) -> PathBuf {
        files_below(&self.path("data/files")).flatten().find(|it| it.ends_with(name)).unwrap()
    }
}

impl Reply {
    /// It is a cache's refusal with this status, and says `cause`.
    #[track_caller]
    pub fn refuses(&self, status: u16, cause: &str) {
        assert_eq!(self.status, status, "{}", self.text());
        assert_says(self.text(), cause);
    }

    pub fn is_hit(&self) -> bool {
        self.header("cache-status") == "d1sync; hit"
    }
}

/// Bytes in which a piece out of place would show.
pub fn noise(size: usize) -> Vec<u8> {
    let (mut bytes, mut random) = (vec![0; size], fastrand::Rng::with_seed(size as u64));
    random.fill(&mut bytes);
    bytes
}
