//! A folder or a package: as lines for a shell, as JSON for a program, and as a page for a browser.

use axum::body::Bytes;
use axum::http::HeaderMap;
use axum::http::header::{ACCEPT, CONTENT_TYPE, VARY};
use axum::response::IntoResponse;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::refusal::{Refusal, Result};

/// For the listings that slow readers have yet to take.
const BUDGET_BYTES: usize = 256 << 20;

#[derive(Serialize, Deserialize)]
pub struct Listing {
    pub entries: Vec<Item>,
}

#[derive(Serialize, Deserialize)]
pub struct Item {
    /// A PID, or a name; that of a folder ends in a slash.
    pub name: String,
    /// From the cache's root on.
    pub url: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub size: Option<u64>,
    /// A part's path in its package, as the map's author wrote it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub location: Option<String>,
}

impl Listing {
    pub(super) fn reply(&self, title: &str, request: &HeaderMap) -> Result {
        let (kind, text) = if accepts(request, "application/json") {
            ("application/json", serde_json::json!(self).to_string() + "\n")
        } else if accepts(request, "text/html") {
            ("text/html; charset=utf-8", self.page(title))
        } else {
            let lines = self.entries.iter().map(|item| format!("{}\n", item.name));
            ("text/plain; charset=utf-8", lines.collect())
        };
        Ok(([(CONTENT_TYPE, kind), (VARY, "Accept")], within_budget(text.into())?).into_response())
    }

    fn page(&self, title: &str) -> String {
        let row = |Item { name, url, size, location }: &Item| {
            let note = location.clone().or(size.map(|size| size.to_string())).unwrap_or_default();
            let [name, url, note] = [name, url, &note].map(|text| escaped(text));
            format!("<tr><td><a href=\"{url}\">{name}</a><td>{note}\n")
        };
        let (title, rows) = (escaped(title), String::from_iter(self.entries.iter().map(row)));
        format!(
            "<!DOCTYPE html>\n<title>{title}</title>\n<h1>{title}</h1>\n<table>\n{rows}</table>\n"
        )
    }
}

/// The same bytes, which count against the budget until they have been sent.
pub fn within_budget(text: Vec<u8>) -> Result<Bytes> {
    static BUDGET: Semaphore = Semaphore::const_new(BUDGET_BYTES);
    struct Counted {
        text: Vec<u8>,
        _share: SemaphorePermit<'static>,
    }
    impl AsRef<[u8]> for Counted {
        fn as_ref(&self) -> &[u8] {
            &self.text
        }
    }
    let share = BUDGET.try_acquire_many(text.len().min(BUDGET_BYTES) as u32);
    let _share = share.map_err(|_| Refusal::please_wait("too many listings are being sent"))?;
    Ok(Bytes::from_owner(Counted { text, _share }))
}

pub fn accepts(request: &HeaderMap, media_type: &str) -> bool {
    request.get(ACCEPT).and_then(|it| it.to_str().ok()).is_some_and(|it| it.contains(media_type))
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}
