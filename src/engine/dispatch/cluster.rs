//! Cluster mode's say in whether a request runs here.

use super::batch::Request;
use crate::engine::command::Command;
use crate::engine::plugin::{ClusterNode, Sight};
use crate::engine::runner::Runner;
use crate::protocol::{Error, Result};

impl Runner<'_> {
    /// Reviews the verdict on a request, whose turns are held if it is about to run. An error
    /// overrules that verdict, has been accounted for, and is the whole reply, even to EXEC.
    #[inline(never)]
    pub(super) fn consult(
        &mut self,
        node: &dyn ClusterNode,
        request: &Request<'_>,
        verdict: &Result<&'static Command>,
    ) -> Result {
        let is_settled = request.slot.is_some_and(|slot| node.is_settled(slot));
        if is_settled && self.session.subscriptions.is_empty() {
            return Ok(());
        }
        self.consult_in_full(node, request, verdict)
    }

    #[inline(never)]
    fn consult_in_full(
        &mut self,
        node: &dyn ClusterNode,
        request: &Request<'_>,
        verdict: &Result<&'static Command>,
    ) -> Result {
        self.session.drop_revoked_channels();
        let (command, sight) = match (verdict, request.command) {
            (&Ok(command), _) if !self.must_queue(command) => (command, Sight::Keys),
            (Err(error), _) if is_about_request(error) => return Ok(()),
            // A replica that would say READONLY says MOVED instead, and so on.
            (_, Some(command)) => (command, Sight::Slots),
            (_, None) => return Ok(()),
        };
        node.admit(self, command, request.args, sight)
            .inspect_err(|error| self.note_refusal(Some(command), error))
    }

    /// ASKING lasts for one command, or to the end of a transaction.
    #[cold]
    pub(super) fn lapse_asking(&mut self, request: &Request<'_>) {
        self.session.is_asking = self.session.transaction.is_some()
            || request.command.is_some_and(|command| command.name == "asking");
    }
}

/// Whether any other node would have refused the request too.
#[cold]
fn is_about_request(error: &Error) -> bool {
    [&b"ERR "[..], b"NOAUTH ", b"NOPERM "].iter().any(|code| error.text().starts_with(code))
}
