//! Running a site's script: with no shell, none of our secrets, a time limit, and bounded output.

use std::ffi::OsString;
use std::os::unix::process::ExitStatusExt;
use std::pin::pin;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;
use std::{fmt, io};

use axum::http::StatusCode;
use futures_util::FutureExt;
use futures_util::future::{FusedFuture, try_join};
use rustix::process::{Pid, Signal, kill_process_group};
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::process::Command;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::refusal::Refusal;

/// Exit codes of sysexits.h, by which a script may say more than that it has failed.
pub const IS_A_FOLDER: i32 = 65;
const NO_SUCH_FILE: i32 = 66;
const NOT_PERMITTED: i32 = 77;

const MOST_AT_ONCE: usize = 64;
const LARGEST_OUTPUT: u64 = 16 << 20;
/// A daemon that a script has started may hold its pipes open for ever.
const TIME_TO_DRAIN: Duration = Duration::from_secs(1);
const KEPT_OF_A_COMPLAINT: usize = 1000;

#[derive(Clone)]
pub struct Script {
    purpose: &'static str,
    program: OsString,
    /// Those that every call starts with.
    arguments: Vec<OsString>,
    time_limit: Duration,
    turns: Arc<Semaphore>,
}

pub struct Call {
    arguments: Vec<OsString>,
    pub variables: Vec<(&'static str, String)>,
    pub input: Stdio,
    pub wants_output: bool,
}

impl Call {
    pub fn with(arguments: impl IntoIterator<Item: Into<OsString>>) -> Self {
        let arguments = arguments.into_iter().map(Into::into).collect();
        Self { arguments, variables: Vec::new(), input: Stdio::null(), wants_output: false }
    }
}

pub enum Failure {
    /// With the end of what it wrote to standard error.
    Exit(i32, String),
    TooSlow(Duration),
    Other(String),
}

impl Script {
    pub fn new(
        purpose: &'static str,
        program: impl Into<OsString>,
        arguments: Vec<OsString>,
        time_limit: Duration,
    ) -> Self {
        let turns = Arc::new(Semaphore::new(MOST_AT_ONCE));
        Self { purpose, program: program.into(), arguments, time_limit, turns }
    }

    /// Returns its standard output, if that is wanted.
    pub async fn run(&self, call: Call) -> Result<Vec<u8>, Failure> {
        self.run_within(self.time_limit, call).await
    }

    pub async fn check(&self, time_limit: Duration) -> anyhow::Result<()> {
        let ran = self.run_within(time_limit, Call::with(["--check"])).await;
        let (purpose, program) = (self.purpose, self.program.display());
        let failed = |it| anyhow::anyhow!("with --check, the {purpose} script {program} {it}");
        ran.map(drop).map_err(failed)
    }

    pub fn refusal(&self, failure: Failure) -> Refusal {
        let status = match failure {
            Failure::Exit(NO_SUCH_FILE, _) => StatusCode::NOT_FOUND,
            Failure::Exit(NOT_PERMITTED, _) => StatusCode::FORBIDDEN,
            Failure::TooSlow(_) => StatusCode::GATEWAY_TIMEOUT,
            _ => StatusCode::BAD_GATEWAY,
        };
        Refusal::new(status, format!("the {} script {failure}", self.purpose))
    }

    async fn run_within(&self, limit: Duration, call: Call) -> Result<Vec<u8>, Failure> {
        let ran = timeout(limit, async {
            let _turn = self.turns.acquire().await;
            run_to_its_end(self.command(call)).await
        });
        ran.await.unwrap_or(Err(Failure::TooSlow(limit)))
    }

    fn command(&self, call: Call) -> Command {
        let mut command = Command::new(&self.program);
        let is_ours = |name: &OsString| name.as_encoded_bytes().starts_with(b"D1SYNC_");
        command
            .args(&self.arguments)
            .args(call.arguments)
            .env_clear()
            .envs(std::env::vars_os().filter(|(name, _)| !is_ours(name)))
            .envs(call.variables)
            .stdin(call.input)
            .stdout(if call.wants_output { Stdio::piped() } else { Stdio::null() })
            .stderr(Stdio::piped())
            .process_group(0)
            .kill_on_drop(true);
        command
    }
}

/// Kills all that a script has started, so that nothing writes to its file once we have read it.
struct Group(Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        self.0.inspect(|&leader| _ = kill_process_group(leader, Signal::KILL));
    }
}

async fn run_to_its_end(mut command: Command) -> Result<Vec<u8>, Failure> {
    let mut child = command.spawn()?;
    let group = Group(child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?)));
    let (stdout, stderr) = (child.stdout.take(), child.stderr.take());
    let (mut output, mut complaint) = (Vec::new(), Vec::new());
    let status = {
        let reading = try_join(all_of(stdout, &mut output), end_of(stderr, &mut complaint));
        let mut reading = pin!(reading.fuse());
        let status = tokio::select! {
            status = child.wait() => status?,
            Err(failure) = &mut reading => return Err(failure),
        };
        drop(group);
        if !reading.is_terminated() {
            timeout(TIME_TO_DRAIN, reading).await.ok().transpose()?;
        }
        status
    };
    let complaint = String::from_utf8_lossy(&complaint).trim().replace(char::is_control, " ");
    match (status.code(), status.signal()) {
        (Some(0), _) => Ok(output),
        (Some(code), _) => Err(Failure::Exit(code, complaint)),
        (_, signal) => Err(Failure::Other(format!("died of signal {}", signal.unwrap_or(0)))),
    }
}

async fn all_of(pipe: Option<impl AsyncRead + Unpin>, bytes: &mut Vec<u8>) -> Result<(), Failure> {
    if let Some(pipe) = pipe
        && pipe.take(LARGEST_OUTPUT + 1).read_to_end(bytes).await? as u64 > LARGEST_OUTPUT
    {
        return Err(Failure::Other(format!("wrote past the limit of {LARGEST_OUTPUT} bytes")));
    }
    Ok(())
}

async fn end_of(
    mut pipe: Option<impl AsyncRead + Unpin>,
    bytes: &mut Vec<u8>,
) -> Result<(), Failure> {
    bytes.reserve(8 * KEPT_OF_A_COMPLAINT);
    while let Some(pipe) = &mut pipe
        && pipe.read_buf(bytes).await? > 0
    {
        bytes.drain(..bytes.len().saturating_sub(KEPT_OF_A_COMPLAINT));
    }
    Ok(())
}

impl From<io::Error> for Failure {
    fn from(error: io::Error) -> Self {
        Self::Other(format!("could not be run: {error}"))
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Exit(code, complaint) if complaint.is_empty() => write!(f, "exited with {code}"),
            Self::Exit(code, complaint) => write!(f, "exited with {code}: {complaint}"),
            Self::TooSlow(limit) => write!(f, "was stopped at its limit of {limit:?}"),
            Self::Other(what) => f.write_str(what),
        }
    }
}
