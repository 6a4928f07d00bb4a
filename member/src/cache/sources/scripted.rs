//! A repository that the site's own scripts reach. Each is called with the remote URL and the local
//! folder, and then with names that start with a slash.

use std::pin::pin;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use axum::http::StatusCode;
use tokio::time::timeout;

use crate::cache::callers::Visitor;
use crate::cache::downloads::{Fetched, Source, Wanted};
use crate::cache::path::FilePath;
use crate::cache::refusal::{Refusal, Result};
use crate::cache::script::{Call, Failure, IS_A_FOLDER, Script};
use crate::cache::store::Draft;

/// Between looks at how far a download has come.
const PAUSE: Duration = Duration::from_millis(250);

pub struct Scripted {
    pub remote: String,
    pub download: Script,
    pub delete: Option<Script>,
    pub put: Option<Script>,
    pub list: Option<Script>,
    pub max_age: Option<Duration>,
}

struct File(Script, FilePath);

impl Scripted {
    pub async fn check(&self, time_limit: Duration) -> anyhow::Result<()> {
        for script in [&self.delete, &self.put, &self.list].into_iter().flatten() {
            script.check(time_limit).await?;
        }
        self.download.check(time_limit).await
    }

    pub fn wanted(&self, path: &FilePath) -> Wanted {
        Wanted {
            name: path.as_str().to_owned(),
            version: self.remote.clone(),
            max_age: self.max_age,
            source: Arc::new(File(self.download.clone(), path.clone())),
        }
    }

    pub async fn listing(&self, visitor: &Visitor, path: &FilePath) -> Result<Vec<u8>> {
        let none =
            || Refusal::new(StatusCode::NOT_IMPLEMENTED, "this repository has no list script");
        let script = self.list.as_ref().ok_or_else(none)?;
        let mut call = Call::with([format!("{}/", path.as_str())]);
        (call.variables, call.wants_output) = (visitor.variables(), true);
        script.run(call).await.map_err(|failure| script.refusal(failure))
    }

    /// Without `bytes` it makes a folder, whose name the script gets with a final slash.
    pub fn put(
        &self,
        visitor: &Visitor,
        path: &FilePath,
        bytes: Option<std::fs::File>,
    ) -> Result<impl Future<Output = Result<()>> + use<>> {
        let none = || Refusal::read_only("this repository has no put script");
        let script = self.put.clone().ok_or_else(none)?;
        let mut call = Call::with([format!("{path}{}", if bytes.is_some() { "" } else { "/" })]);
        (call.variables, call.input) =
            (visitor.variables(), bytes.map_or(Stdio::null(), Stdio::from));
        Ok(async move { script.run(call).await.map(drop).map_err(|it| script.refusal(it)) })
    }
}

#[async_trait]
impl Source for File {
    async fn fetch(&self, draft: &mut Draft) -> Result<Fetched> {
        let Self(script, path) = self;
        let mut running = pin!(script.run(Call::with([path.to_string(), draft.local_name()])));
        let ended = loop {
            match timeout(PAUSE, &mut running).await {
                Ok(ended) => break ended,
                Err(_) => draft.follow().await,
            }
        };
        match ended {
            Ok(_) if draft.adopt().await? => Ok(Fetched::Whole { media_type: None }),
            Ok(_) => {
                Err(Refusal::bad_gateway("the download script succeeded, but left no plain file"))
            }
            Err(Failure::Exit(IS_A_FOLDER, _)) => Ok(Fetched::Folder),
            Err(failure) => Err(script.refusal(failure)),
        }
    }
}
