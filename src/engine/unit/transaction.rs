//! WATCH and EXEC.

use super::{Ctx, Origin};
use crate::engine::client::Role;
use crate::engine::command::Command;
use crate::engine::hub::Conditions;
use crate::engine::session::{Awaits, Transaction};
use crate::engine::shard::DbKey;
use crate::keyspace::Entry;
use crate::protocol::{Args, Discard, Error, Reply, Result};
use crate::value::Str;

const SPOILED: Error = Error::fixed("EXECABORT Transaction discarded because of previous errors.");

/// The options of EXEC.
#[derive(Default)]
pub struct Exec<'a> {
    /// Nothing runs unless each of these keys passes its test.
    pub conditions: Vec<(&'a [u8], Condition<'a>)>,
    /// Everything is undone if a command fails.
    pub rolls_back: bool,
}

#[derive(Clone, Copy)]
pub enum Condition<'a> {
    Equals(&'a [u8]),
    Differs(&'a [u8]),
    IsMissing,
    Exists,
}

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

    /// Whether the unit is undone as a whole if one of its commands fails.
    pub fn is_all_or_nothing(&self) -> bool {
        self.is_all_or_nothing
    }

    /// Runs the queued commands as one unit, unless a watched key has changed or a condition fails.
    /// On an error, whatever was written to `out` must be taken back.
    pub fn run_transaction(
        &mut self,
        transaction: Transaction,
        exec: &Exec<'_>,
        out: &mut dyn Reply,
    ) -> Result {
        if self.is_on_trial() {
            self.narrow();
        }
        let (watch, db) = (self.session.watch.take(), self.session.db);
        let has_tripped = watch.as_ref().is_some_and(|watch| watch.has_tripped(self.now_ms));
        let result = if transaction.is_spoiled {
            Err(SPOILED)
        } else {
            self.run_queued(&transaction, exec, has_tripped, out)
                .map_err(|cause| cause.aborting_transaction())
        };
        self.session.watch = watch;
        if result.is_err() {
            self.session.db = db;
        }
        if self.is_given_up() {
            self.session.transaction = Some(transaction);
        } else {
            self.session.unwatch();
        }
        result
    }

    fn run_queued(
        &mut self,
        transaction: &Transaction,
        exec: &Exec<'_>,
        has_tripped: bool,
        out: &mut dyn Reply,
    ) -> Result {
        if let Some(command) = transaction.irreversible.filter(|_| exec.rolls_back) {
            return Err(Error::other(format_args!("'{}' cannot be rolled back", command.name)));
        }
        if has_tripped || !exec.conditions.is_empty() {
            self.session.expose(Awaits::LogAndReplicas);
        }
        if has_tripped || !self.meets(&exec.conditions)? {
            out.null_array();
            return Ok(());
        }
        if exec.rolls_back {
            self.begin_rollback();
        }
        self.is_all_or_nothing = exec.rolls_back;
        out.array(transaction.size().0);
        let mut result = Ok(());
        self.with_origin(Origin::Transaction, |ctx| {
            transaction.for_each(|command, args| {
                if result.is_ok() {
                    result = ctx.run_one(command, args, out);
                }
            });
        });
        self.is_all_or_nothing = false;
        match result {
            Ok(()) if exec.rolls_back => self.keep_changes(),
            Err(_) if exec.rolls_back => self.roll_back(),
            _ => {}
        }
        result
    }

    /// Fails only if the transaction cannot go on.
    #[inline]
    fn run_one(&mut self, command: &'static Command, args: Args, out: &mut dyn Reply) -> Result {
        let route = self.reach_for(command, args).map_err(|restart| self.start_again(restart))?;
        // Every command must run, even if their replies have outgrown the connection.
        let out: &mut dyn Reply = if out.is_overflowing() { &mut Discard } else { out };
        // The user's rules may have changed since the command was queued.
        let permitted = self
            .authorize_nested(command, args)
            .and_then(|()| self.refuse_if_demoted(command))
            .inspect_err(|error| self.count_rejection(Some(command), error));
        let reply_start = out.pending_bytes();
        match permitted.and_then(|()| self.call_routed(command, args, route, out)) {
            Err(error) if !self.is_all_or_nothing && !self.is_given_up() => out.error(error.text()),
            result => result?,
        }
        self.note_reply(command, args, out.pending_bytes() - reply_start);
        Ok(())
    }

    fn meets(&mut self, conditions: &[(&[u8], Condition<'_>)]) -> Result<bool> {
        for &(key, condition) in conditions {
            let is_met = match condition {
                Condition::Equals(value) => self.get::<Str>(key)?.is_some_and(|s| s.equals(value)),
                Condition::Differs(value) => self.get::<Str>(key)?.is_none_or(|s| !s.equals(value)),
                Condition::IsMissing => self.inspect(key).is_none(),
                Condition::Exists => self.inspect(key).is_some(),
            };
            if !is_met {
                return Ok(false);
            }
        }
        Ok(true)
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
