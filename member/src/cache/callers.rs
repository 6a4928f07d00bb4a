//! Who is calling, and whether the site's own rules let them into a repository.
//!
//! The site is not the federation's to run: a coordinator is no admin here, and only a certificate
//! makes an admin or a local user, since the federation's admins can make a token in any name.

use std::net::IpAddr;
use std::sync::Arc;

use axum::http::{Method, StatusCode};
use d1sync_node::Watched;
use d1sync_node::access::{Caller, Coordinators, Gatekeeper, Secret};
use d1sync_node::http::Origin;
use d1sync_proto::{NodeId, Subject};

use super::gridmap::GridMap;
use super::refusal::{Refusal, Result};
use super::script::{Call, Failure, Script};
use crate::federation::Federation;

/// Among readers and writers, it stands for all who are in the grid-mapfile.
pub const MAPPED_USER: &str = "mappedUser";

pub struct Callers {
    pub gatekeeper: Gatekeeper,
    pub admin_subjects: Vec<Subject>,
    pub federation: Arc<Federation>,
    pub grid_map: Arc<Watched<GridMap>>,
    /// The admin secret's name, and the audience for which a `--token-issuer` may sign.
    pub node: NodeId,
}

pub struct Visitor {
    pub address: IpAddr,
    port: u16,
    pub caller: Caller,
    common_name: Option<String>,
    /// From the grid-mapfile.
    pub user: Option<String>,
    /// Never our own admin secret.
    pub token: Option<Secret>,
}

/// The site's rules for one repository.
pub struct Rules {
    pub readers: Vec<Subject>,
    pub writers: Vec<Subject>,
    pub script: Option<Script>,
}

impl Callers {
    /// With `leaves_tokens_to_coordinator`, the bearer of one that we do not know is `public` here.
    pub async fn identify(
        &self,
        Origin { address, port, credentials }: Origin,
        leaves_tokens_to_coordinator: bool,
    ) -> Result<Visitor> {
        let (credentials, gatekeeper) = (credentials?, &self.gatekeeper);
        let has_secret = gatekeeper.has_admin_secret(&credentials);
        let certificate = credentials.certificate.as_ref().filter(|_| !has_secret);
        let mut caller = match certificate {
            Some(_) => gatekeeper.identify(&credentials, &self.node, &Coordinators::default())?,
            None => match self.federation.identify(gatekeeper, &credentials, &self.node).await {
                Err(_) if leaves_tokens_to_coordinator => Caller::default(),
                identified => identified?,
            },
        };
        caller.is_admin =
            has_secret || certificate.is_some() && self.admin_subjects.contains(&caller.name());
        let grid_map = self.grid_map.current();
        let user = certificate.and(caller.subject.as_ref()).and_then(|it| grid_map.user_of(it));
        Ok(Visitor {
            address,
            port,
            common_name: certificate.and_then(|it| it.common_name.clone()),
            user: user.map(str::to_owned),
            token: credentials.token.clone().filter(|_| !has_secret),
            caller,
        })
    }

    /// Whether `is_enough` holds for the visitor, if need be with its groups in the federation.
    pub async fn qualifies(&self, visitor: &Visitor, is_enough: impl Fn(&Caller) -> bool) -> bool {
        match &visitor.caller.subject {
            _ if is_enough(&visitor.caller) => true,
            Some(subject) => {
                let mut caller = visitor.caller.clone();
                caller.add_aliases(self.federation.aliases_of(subject).await);
                is_enough(&caller)
            }
            None => false,
        }
    }

    /// `uri` is decoded, and starts with a slash.
    pub async fn let_in(
        &self,
        visitor: &Visitor,
        rules: &Rules,
        method: &Method,
        uri: &str,
    ) -> Result<()> {
        let (allowed, verb) = match *method {
            Method::PUT if rules.writers.is_empty() => {
                return Err(Refusal::read_only("this repository takes no uploads"));
            }
            Method::PUT => (&rules.writers, "write"),
            _ => (&rules.readers, "read"),
        };
        let is_named = |caller: &Caller| {
            let names = |it: &Subject| match it.as_str() {
                MAPPED_USER => visitor.user.is_some(),
                _ => caller.is(it),
            };
            caller.is_admin || allowed.iter().any(names)
        };
        if !self.qualifies(visitor, is_named).await {
            return Err(visitor.may_not(verb, uri));
        }
        if let Some(script) = &rules.script
            && !visitor.is_approved_by(script, method, uri).await?
        {
            let Refusal { status, reason } = visitor.may_not(verb, uri);
            return Err(Refusal::new(status, format!("the auth script says: {reason}")));
        }
        Ok(())
    }
}

impl Visitor {
    pub fn may_not(&self, verb: &str, what: impl std::fmt::Display) -> Refusal {
        match &self.caller.subject {
            Some(subject) => Refusal::forbidden(format!("{subject} may not {verb} {what}")),
            None if self.token.is_some() => {
                Refusal::forbidden(format!("the bearer of this token may not {verb} {what}"))
            }
            None => Refusal::new(
                StatusCode::UNAUTHORIZED,
                format!("the public may not {verb} {what}; show a certificate or a bearer token"),
            ),
        }
    }

    /// What a script is told besides its arguments.
    pub fn variables(&self) -> Vec<(&'static str, String)> {
        let user = self.user.clone().unwrap_or_default();
        vec![("CACHE_SUBJECT", self.caller.name().to_string()), ("CACHE_USER", user)]
    }

    async fn is_approved_by(&self, script: &Script, method: &Method, uri: &str) -> Result<bool> {
        let name = self.common_name.clone().unwrap_or_default();
        if name.starts_with('-') || name.contains(char::is_control) {
            return Err(Refusal::forbidden("the certificate's common name is unfit for a script"));
        }
        let mut call =
            Call::with([self.address.to_string(), self.port.to_string(), name, uri.to_owned()]);
        call.variables = self.variables();
        call.variables.push(("CACHE_METHOD", method.to_string()));
        match script.run(call).await {
            Ok(_) => Ok(true),
            Err(Failure::Exit(..)) => Ok(false),
            Err(failure) => Err(script.refusal(failure)),
        }
    }
}
