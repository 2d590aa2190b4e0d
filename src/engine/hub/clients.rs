//! Finding clients, and getting rid of them.
//!
//! A client that has been sent its goodbye, or has been disconnected, is gone for everyone at once,
//! however long its own task takes to notice.

use std::sync::Arc;

use super::Engine;
use crate::engine::client::{Client, ClientId, Total, WaitState};
use crate::engine::observe::Counter;

impl Engine {
    pub fn client(&self, id: ClientId) -> Option<Arc<Client>> {
        let found = self.clients.get(&id).map(|client| client.clone());
        found.filter(|client| client.is_listed())
    }

    /// The connected clients, oldest first.
    pub fn all_clients(&self) -> Vec<Arc<Client>> {
        let mut clients: Vec<_> = self.clients.iter().map(|client| client.clone()).collect();
        clients.retain(|client| client.is_listed());
        clients.sort_unstable_by_key(|client| client.id);
        clients
    }

    /// Closes another client, and withdraws what others could still see of it.
    pub fn disconnect(&self, client: &Arc<Client>) {
        client.close();
        self.trackers.withdraw(client);
        let (is_subscriber, waiter) = {
            let profile = client.profile();
            (profile.activity.is_subscriber(), profile.waiter.clone())
        };
        if is_subscriber {
            self.end_subscriptions(client);
        }
        if let Some(waiter) = waiter
            && let state @ WaitState::Waiting { .. } = &mut *waiter.state.lock()
        {
            *state = WaitState::Answered(Vec::new());
        }
    }

    /// They end before any later turn of the broker's.
    pub(in crate::engine) fn end_subscriptions(&self, client: &Arc<Client>) {
        let client = client.clone();
        self.broker.send(move |broker| client.unsubscribe_from_all(broker));
    }

    /// Disconnects clients, largest first, until the rest have no more than `limit_bytes`.
    #[inline]
    pub fn limit_client_memory(&self, limit_bytes: usize) {
        let is_over = || self.roster.total(Total::ClientBytes) > limit_bytes;
        if is_over() {
            self.evict_clients_while(&is_over);
        }
    }

    #[cold]
    fn evict_clients_while(&self, is_over: &dyn Fn() -> bool) {
        let _alone = self.roster.evicting.lock();
        while is_over()
            && let Some(client) = self.roster.largest().and_then(|id| self.client(id))
        {
            self.evict_client(&client);
        }
        if !is_over() {
            return;
        }
        let mut small = self.all_clients();
        small.retain(|client| client.profile().activity.is_evictable());
        small.sort_by_cached_key(|client| client.profile().memory_bytes());
        small.iter().rev().take_while(|_| is_over()).for_each(|client| self.evict_client(client));
    }

    fn evict_client(&self, client: &Arc<Client>) {
        let bytes = client.profile().memory_bytes();
        self.stats.shared().add(Counter::EvictedClients, 1);
        self.disconnect(client);
        tracing::warn!(
            id = client.id.0,
            client = client.endpoints.remote,
            bytes,
            "Evicted a client for maxmemory-clients"
        );
    }
}
