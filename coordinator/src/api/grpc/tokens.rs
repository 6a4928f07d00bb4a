//! Bearer tokens, and the key that signs them.

use std::time::Duration;

use d1sync_node::access::{Caller, Claims, PublicKey, SigningKey};
use d1sync_node::{blocking, now};
use d1sync_proto::commands::InstallKey;
use d1sync_proto::commands::command::Action;
use d1sync_proto::v1::{CreateTokenRequest, Token, TokenKey};
use d1sync_proto::{NodeId, Subject};
use tonic::Status;

use super::{Result, describe, invalid, members, parse_optional};
use crate::api::Api;
use crate::state::tables::FEDERATION;

/// As DataONE's own tokens.
const USUAL_LIFE: Duration = Duration::from_hours(18);
const LONGEST_LIFE: Duration = Duration::from_hours(366 * 24);
/// For the token that anyone can have in exchange for their own credentials.
const LIFE_IN_EXCHANGE: Duration = Duration::from_mins(5);

pub async fn create(api: &Api, caller: &Caller, request: &CreateTokenRequest) -> Result<Token> {
    let named: Option<Subject> = parse_optional(&request.subject)?;
    let audience: Option<NodeId> = parse_optional(&request.audience)?;
    let (usual, longest) = if caller.is_admin {
        (USUAL_LIFE, LONGEST_LIFE)
    } else {
        (LIFE_IN_EXCHANGE, LIFE_IN_EXCHANGE)
    };
    let life = request.lifetime_seconds.map_or(usual, Duration::from_secs);

    let coordinators =
        api.cluster.read(|store| FEDERATION.get_or_default(store, ())).await?.node_id;
    let member = audience.clone().filter(|node| *node != coordinators);
    // A token that the coordinators took could be exchanged again, and so would never end.
    if !caller.is_admin && (member.is_none() || named.is_some() && named != caller.subject) {
        return Err(Status::permission_denied(
            "only an admin may have a token that is not in its own name and for one member",
        ));
    }
    if life.is_zero() || life > longest {
        let longest = longest.as_secs();
        return Err(invalid(format!("the lifetime must be from 1 to {longest} seconds")));
    }
    if let Some(member) = member {
        members::get(api, member).await?;
    }
    // Members know the coordinators' subject, and not those of their admins.
    let own = if caller.is_admin { Subject::from(&coordinators) } else { caller.name() };
    let subject = named.unwrap_or(own);
    if subject.is_symbolic() {
        return Err(invalid(format!("{subject} is no one's own subject")));
    }

    let (claims, key) =
        (Claims { subject, audience, expires: now() + life }, api.cluster.token_key().await?);
    blocking(move || {
        Ok(Token {
            token: claims.sign(&SigningKey::open(&key)?)?.expose().to_owned(),
            subject: claims.subject.to_string(),
            audience: claims.audience.map(|node| node.to_string()),
            expires_at: describe::time(claims.expires),
        })
    })
    .await
}

pub async fn key(api: &Api) -> Result<TokenKey> {
    let key = PublicKey::from_der(&api.cluster.token_key().await?.public_der);
    let key = key.ok_or_else(|| Status::internal("the stored key cannot be read"))?;
    Ok(TokenKey { public_pem: key.to_pem()? })
}

pub async fn replace_key(api: &Api, pem: Option<String>) -> Result<TokenKey> {
    let made = blocking(move || match pem {
        Some(pem) => SigningKey::import(pem.as_bytes()).map_err(invalid),
        None => Ok(SigningKey::generate()?),
    });
    api.cluster
        .propose(Action::InstallKey(InstallKey { key: made.await?, replaces: true }))
        .await?;
    key(api).await
}
