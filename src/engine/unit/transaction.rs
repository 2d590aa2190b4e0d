//! WATCH and EXEC.

use super::{Ctx, Origin};
use crate::engine::client::Role;
use crate::engine::command::Command;
use crate::engine::hub::Conditions;
use crate::engine::session::Transaction;
use crate::engine::shard::DbKey;
use crate::keyspace::Entry;
use crate::protocol::{Discard, Error, Reply, Result};

const ABORTED: Error = Error::fixed("EXECABORT Transaction discarded because of previous errors.");

impl Ctx<'_> {
    pub fn watch(&mut self, key: &[u8]) {
        // If the key has already expired, its removal must not count as a change.
        let expiry_ms = self.inspect(key).and_then(Entry::expires_at_ms);
        self.release_effects();
        let (shard, key) = (self.shard_of(key), DbKey(self.session.db, key.into()));
        self.session.watch.get_or_insert_default().add(
            key,
            expiry_ms,
            shard,
            self.shards.get_mut(shard),
        );
    }

    /// Runs the queued commands as one unit, unless a watched key has changed.
    pub fn run_transaction(&mut self, transaction: Transaction, out: &mut dyn Reply) -> Result {
        let has_changed =
            self.session.watch.as_ref().is_some_and(|watch| watch.has_tripped(self.now_ms));
        self.session.unwatch();
        if transaction.is_spoiled {
            return Err(ABORTED);
        }
        if has_changed {
            out.null_array();
            return Ok(());
        }
        out.array(transaction.size().0);
        self.with_origin(Origin::Transaction, |ctx| {
            transaction.for_each(|command, args| {
                // Every command must run, even if their replies have outgrown the connection.
                let out: &mut dyn Reply = if out.is_overflowing() { &mut Discard } else { out };
                // The user's rules may have changed since the command was queued.
                let permitted = ctx
                    .authorize(command, args)
                    .and_then(|()| ctx.refuse_if_demoted(command))
                    .inspect_err(|error| ctx.count_rejection(Some(command), error));
                if let Err(error) = permitted.and_then(|()| ctx.call(command, args, out)) {
                    out.error(error.text());
                }
            });
        });
        Ok(())
    }

    /// An earlier command of the transaction may have made this server a replica. A write would
    /// then be in no stream, and a partial resync would keep it.
    fn refuse_if_demoted(&self, command: &Command) -> Result {
        if self.session.role != Role::Client {
            return Ok(());
        }
        let refusing = self.engine.conditions().refusing(command.flags);
        self.engine.gate.check(refusing & Conditions::READ_ONLY)
    }
}
