//! Who is calling, on REST and gRPC alike.

use std::io;

use d1sync_node::access::{Caller, Coordinators, Credentials, Denial, PublicKey};
use d1sync_node::store::Read;
use d1sync_proto::Subject;

use super::Api;
use crate::cluster;
use crate::state::identities;
use crate::state::tables::{FEDERATION, MEMBER_TOKENS, TOKEN_KEY};

impl Api {
    /// By the state as this coordinator has it. Catch up first, so that a secret that has been
    /// replaced, or a group that has been left, is known as such.
    pub(super) async fn identify(
        &self,
        credentials: &Credentials,
    ) -> cluster::Result<Result<Caller, Denial>> {
        if credentials.are_none() {
            return Ok(Ok(Caller::default()));
        }
        let (api, credentials) = (self.clone(), credentials.clone());
        Ok(self.cluster.store.read(move |store| api.identify_in(store, &credentials)).await?)
    }

    fn identify_in(
        &self,
        store: &dyn Read,
        credentials: &Credentials,
    ) -> io::Result<Result<Caller, Denial>> {
        let secret =
            credentials.token.as_ref().map(|token| MEMBER_TOKENS.get(store, token.digest()));
        if let Some(node) = secret.transpose()?.flatten() {
            // Its own subject, and not those in its document, which are only its word.
            return Ok(Ok(Caller {
                nodes: vec![node.clone()],
                ..identities::standing_of(store, &(&node).into())?
            }));
        }
        let node = FEDERATION.get_or_default(store, ())?.node_id;
        let mut caller = self.gatekeeper.identify(credentials, &node, &self.coordinators(store)?);
        if let Ok(caller) = &mut caller {
            identities::complete(store, caller)?;
        }
        Ok(caller)
    }

    /// What we tell members about ourselves, and go by too.
    pub(super) fn coordinators(&self, store: &dyn Read) -> io::Result<Coordinators> {
        let mut subjects = vec![Subject::from(&FEDERATION.get_or_default(store, ())?.node_id)];
        let others = self.cluster.config.cluster_subject.iter().cloned();
        for subject in self.cluster.client_tls.client_subject().into_iter().chain(others) {
            subjects.extend(Some(subject).filter(|subject| !subjects.contains(subject)));
        }
        let key = TOKEN_KEY.get(store, ())?.and_then(|key| PublicKey::from_der(&key.public_der));
        Ok(Coordinators { subjects, key })
    }
}
