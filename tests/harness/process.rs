//! Processes of the binary.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use serde_json::Value;

use super::{assert_says, wait_for, wait_until};

/// The binary, behind a `wrapper` such as strace, with none of the caller's own settings.
pub fn d1sync(wrapper: &[String]) -> Command {
    let binary = std::env::var("D1_BINARY").unwrap_or(env!("CARGO_BIN_EXE_d1sync").to_owned());
    let mut words = wrapper.iter().chain([&binary]);
    let mut command = Command::new(words.next().unwrap());
    command.args(words).stdin(Stdio::null());
    for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("D1SYNC_")) {
        command.env_remove(name);
    }
    command
}

#[derive(Debug)]
pub struct Run {
    pub succeeded: bool,
    pub stdout: String,
    pub stderr: String,
}

/// Runs a command to its end.
pub fn run(command: &mut Command) -> Run {
    let folder = tempfile::tempdir().unwrap();
    let mut process = Process::spawn(command, &folder.path().join("log"));
    let succeeded = process.wait().success();
    Run { succeeded, stdout: process.stdout(), stderr: process.log() }
}

impl Run {
    #[track_caller]
    pub fn text(self) -> String {
        assert!(self.succeeded, "{self:?}");
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.text()).unwrap()
    }

    /// It failed, and all that it wrote about that is one line with this in it.
    #[track_caller]
    pub fn fails_with(&self, cause: &str) {
        assert!(!self.succeeded && self.stderr.lines().count() == 1, "{self:?}");
        assert!(self.stderr.starts_with("error: "), "{self:?}");
        assert_says(&self.stderr, cause);
    }
}

/// Killed when it is dropped. If the test has failed, the end of its log is printed.
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    pub fn spawn(command: &mut Command, log: &Path) -> Self {
        let stderr = File::options().create(true).append(true).open(log).unwrap();
        let stdout = File::create(log.with_extension("out")).unwrap();
        Self { child: command.stdout(stdout).stderr(stderr).spawn().unwrap(), log: log.to_owned() }
    }

    /// Of this run, and of the earlier ones with the same file.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    pub fn stdout(&self) -> String {
        fs::read_to_string(self.log.with_extension("out")).unwrap_or_default()
    }

    #[track_caller]
    pub fn wait_until_listening(&mut self) {
        wait_until(|| self.stdout().ends_with('\n') || self.ended().is_some());
        assert!(self.stdout().ends_with('\n'), "it did not start: {}", self.log());
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn ended(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for(|| self.ended(), Option::is_some).unwrap()
    }

    /// Sends SIGTERM, and expects a clean exit.
    #[track_caller]
    pub fn stop(mut self) {
        self.signal("TERM");
        assert!(self.wait().success());
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            eprintln!(
                "--- {}\n{}",
                self.log.display(),
                lines[lines.len().saturating_sub(25)..].join("\n")
            );
        }
    }
}
