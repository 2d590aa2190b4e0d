//! Keeps a running snapshot from doubling a large value.
//!
//! A value that changes while the snapshot still needs it is copied first, with its shard held.
//! For a large one that would mean a long pause and no bound on memory. It goes into its shard's
//! next batch instead, and the commands that would change it wait until it has been written.
//!
//! This goes by declared keys, before a command starts. A change that cannot be foreseen, such as
//! a script's to a key that it computes, still makes the copy.

use crate::engine::command::{Access, Categories, Command, Scope};
use crate::engine::runner::Runner;
use crate::protocol::Args;

impl Runner<'_> {
    /// Whether an admitted command, whose turns are held, must let the snapshot go first.
    #[cold]
    pub(super) fn yields_to_snapshot(&mut self, command: &Command, args: Args) -> bool {
        if !matches!(command.scope, Scope::Transaction) {
            return self.lend_large_values(command, args);
        }
        let transaction = self.session.transaction.take();
        let mut must_wait = false;
        if let Some(transaction) = &transaction {
            transaction.for_each(|queued, args| must_wait |= self.lend_large_values(queued, args));
        }
        self.session.transaction = transaction;
        must_wait
    }

    fn lend_large_values(&mut self, command: &Command, args: Args) -> bool {
        // EXPIRE, RENAME and their kind change a key, but not its value.
        if command.categories.contains(Categories::KEYSPACE) {
            return false;
        }
        let changed = command.keys_in(args).filter(|(_, access)| access.contains(Access::RW));
        changed.fold(false, |must_wait, (key, _)| {
            let shard = self.shard_of(key);
            self.db_mut(shard).lend_to_snapshot(key) | must_wait
        })
    }
}
