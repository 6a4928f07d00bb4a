//! Reads the node document at a URL, to learn who is there and which version it speaks.

use d1sync_node::blocking;
use d1sync_node::client::{BaseUrl, CallError, Client};
use d1sync_node::config::Limits;
use d1sync_proto::Version;
use d1sync_proto::commands::RegisterMember;
use d1sync_proto::dataone::NodeType;

/// The command that would register the member, or one line on why there is none.
pub async fn discover(url: &str, limits: Limits) -> Result<RegisterMember, String> {
    let url: BaseUrl = url.parse()?;
    let client = blocking({
        let url = url.clone();
        move || Client::new(url, Version::V2, limits)
    });
    let client =
        client.await.map_err(|error| format!("cannot set up a client for {url}: {error}"))?;

    let (document, answered) = match client.node().await {
        Ok(document) => (document, Version::V2),
        Err(error @ (CallError::Unreachable(_) | CallError::Timeout(_))) => {
            return Err(format!("cannot reach {url}: {error}"));
        }
        Err(of_v2) => match client.with_version(Version::V1).node().await {
            Ok(document) => (document, Version::V1),
            Err(of_v1 @ CallError::Invalid(_)) => return Err(no_member(&url, "v1", &of_v1)),
            Err(_) => return Err(no_member(&url, "v2", &of_v2)),
        },
    };
    if document.node_type() != NodeType::Member {
        return Err(format!(
            "{url} is not a member node: its document does not have the type \"mn\""
        ));
    }
    let speaks_v2 = document.versions().pop().unwrap_or(answered) == Version::V2;
    Ok(RegisterMember {
        document,
        url: url.to_string(),
        speaks_v2,
        max_requests: None,
        schedule: None,
    })
}

fn no_member(url: &BaseUrl, version: &str, error: &CallError) -> String {
    let finding = match error {
        CallError::Invalid(_) | CallError::PastLimit(_) => {
            "has a node document that cannot be read"
        }
        CallError::Refused { status: 500 | 502.., .. } => {
            "is failing, or is not a DataONE member node"
        }
        _ => "is not a DataONE member node",
    };
    format!("{url} {finding}: GET /{version}/node: {error}")
}
