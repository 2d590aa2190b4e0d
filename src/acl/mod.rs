//! Users, their passwords and what they may do.
//!
//! A session holds its [`Account`], and the engine asks that before every command: from a client,
//! inside EXEC or from a script. An account's rules are replaced whole, so a change is atomic and
//! reaches the user's connections at their next command.

mod account;
mod commands;
mod databases;
mod declarations;
mod log;
mod rules;
mod selector;

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::RwLock;

use self::account::Account;
pub use self::commands::{FAMILY, SERVER_FAMILY};
use self::declarations::Declarations;
use self::log::{Incident, Log, Reason};
use self::rules::Rules;
use self::selector::Dialect;
use crate::config::Config;
use crate::engine::{Ctx, Engine, Report, Section, Service, Session};
use crate::protocol::{Error, Result};

const DEFAULT_USER: &[u8] = b"default";

const WRONG_PASSWORD: Error =
    Error::fixed("WRONGPASS invalid username-password pair or user is disabled.");
const PROTECTED_MODE: Error = Error::fixed(
    "DENIED Redis is running in protected mode because protected mode is enabled and no password \
     is set for the default user. In this mode connections are only accepted from the loopback \
     interface. To connect from elsewhere, start the server with '--requirepass <password>' or, \
     on a network that you trust, with '--protected-mode no'.",
);

#[derive(Default)]
pub struct Acl {
    /// Once the server has started, this always has the default user.
    accounts: RwLock<BTreeMap<Vec<u8>, Arc<Account>>>,
    log: Log,
}

/// Logs the client in, or records the failure and leaves it as it was.
fn authenticate(ctx: &mut Ctx, name: &[u8], password: &[u8]) -> Result {
    let acl = ctx.service::<Acl>();
    // Hashed first, so that an unknown user takes as long to refuse as a wrong password.
    let hash = rules::hash(password);
    let Some(account) = acl.account(name).filter(|account| account.rules().accepts(&hash)) else {
        let incident = Incident { reason: Reason::Auth, object: b"AUTH", username: name };
        acl.log.record(ctx.engine(), ctx.session, ctx.origin(), incident);
        return Err(WRONG_PASSWORD);
    };
    ctx.session.set_user(account);
    ctx.session.is_authenticated = true;
    Ok(())
}

impl Acl {
    /// Makes `requirepass` the default user's only password, or lets that user in without one.
    fn follow_requirepass(&self, config: &Config) {
        let accounts = self.accounts.write();
        let mut rules = Rules::clone(&accounts[DEFAULT_USER].rules());
        rules.require(config.requirepass.as_deref());
        accounts[DEFAULT_USER].replace(rules);
    }

    /// The `user` lines that a config file needs, beside its settings, to give the present users.
    fn user_lines(&self, engine: &Engine) -> Vec<Vec<u8>> {
        let config = engine.config();
        if config.aclfile.is_some() {
            return Vec::new();
        }
        // A needless line would hide a later change to `requirepass` or to an included file.
        let implied = Declarations::implied(engine).users;
        let mut accounts = self.accounts();
        accounts.retain(|account| {
            implied.get(&account.name).map(Rules::words) != Some(account.rules().words())
        });
        let secret =
            config.requirepass.as_deref().filter(|_| config.is_kept_outside("requirepass"));
        let line = |account: &Arc<Account>| {
            let mut rules = Rules::clone(&account.rules());
            // Its hash would outlast a change of the secret. `nopass` leaves it to `requirepass`.
            if account.name == DEFAULT_USER
                && secret.is_some_and(|secret| rules.hashes() == [rules::hash(secret)])
            {
                rules.require(None);
            }
            account.config_line(&rules)
        };
        accounts.iter().map(line).collect()
    }

    fn account(&self, name: &[u8]) -> Option<Arc<Account>> {
        self.accounts.read().get(name).cloned()
    }

    fn accounts(&self) -> Vec<Arc<Account>> {
        self.accounts.read().values().cloned().collect()
    }

    fn default_account(&self) -> Arc<Account> {
        self.accounts.read()[DEFAULT_USER].clone()
    }

    /// Changes a user's rules, or creates the user. After an error nothing has changed.
    fn edit(
        &self,
        name: &[u8],
        dialect: Dialect,
        change: impl FnOnce(&mut Rules) -> Result,
    ) -> Result {
        let mut accounts = self.accounts.write();
        let mut rules = accounts
            .get(name)
            .map_or_else(|| Rules::new(dialect), |account| Rules::clone(&account.rules()));
        change(&mut rules)?;
        accounts.entry(name.into()).or_insert_with(|| Account::new(name)).replace(rules);
        Ok(())
    }

    fn remove(&self, name: &[u8]) -> bool {
        self.accounts.write().remove(name).inspect(|account| account.revoke()).is_some()
    }

    /// Makes these the only users. Connections of those who stay follow their new rules.
    fn install(&self, declared: Declarations) {
        let mut accounts = self.accounts.write();
        let mut former = std::mem::take(&mut *accounts);
        for (name, rules) in declared.users {
            let account = former.remove(&name).unwrap_or_else(|| Account::new(&name));
            account.replace(rules);
            accounts.insert(name, account);
        }
        former.values().for_each(|account| account.revoke());
    }
}

impl Service for Acl {
    fn start(&self, engine: &Arc<Engine>) -> std::result::Result<(), String> {
        Declarations::read(engine).map(|declared| self.install(declared))
    }

    fn admit(&self, engine: &Engine, session: &mut Session) -> Result {
        let account = self.default_account();
        let is_open = account.rules().is_open();
        let is_refused =
            is_open && engine.config().protected_mode && !session.client.endpoints.is_loopback;
        session.set_user(account);
        session.is_authenticated = is_open && !is_refused;
        if is_refused { Err(PROTECTED_MODE) } else { Ok(()) }
    }

    fn has_user(&self, name: &[u8]) -> bool {
        self.account(name).is_some()
    }

    fn log_in(&self, ctx: &mut Ctx, name: &[u8], password: &[u8]) -> Option<Result> {
        Some(authenticate(ctx, name, password))
    }

    fn reconfigure(&self, ctx: &mut Ctx, _: &Config) -> Result {
        self.log.trim(ctx.config().acllog_max_len);
        Ok(())
    }

    fn settle_config(&self, ctx: &Ctx, old: &Config) {
        if ctx.config().requirepass != old.requirepass {
            self.follow_requirepass(ctx.config());
        }
    }

    fn config_lines(&self, engine: &Engine) -> Vec<Vec<u8>> {
        self.user_lines(engine)
    }

    fn report(&self, _: &Engine, section: Section, report: &mut Report) {
        if section == Section::Stats {
            self.log.report(report);
        }
    }

    fn reset_stats(&self) {
        self.log.reset_counts();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::{CommandTable, Endpoints};

    /// Whether a client on another machine starts out logged in, or why it is turned away.
    async fn admit_remote_client(config: Config) -> Result<bool> {
        let commands = Box::leak(Box::new(CommandTable::new(&[FAMILY])));
        let engine = Engine::new(
            config,
            commands,
            vec![Box::new(Acl::default())],
            tokio::runtime::Handle::current(),
        );
        let acl = engine.service::<Acl>();
        acl.start(&engine).unwrap();
        let mut session = Session::connected(&engine, Endpoints::default(), None);
        acl.admit(&engine, &mut session).map(|()| session.is_authenticated)
    }

    #[tokio::test]
    async fn protected_mode_keeps_out_remote_clients_until_there_is_a_password() {
        assert_eq!(admit_remote_client(Config::default()).await, Err(PROTECTED_MODE));
        let with_password = Config { requirepass: Some(b"secret".into()), ..Config::default() };
        assert_eq!(admit_remote_client(with_password).await, Ok(false));
        let unprotected = Config { protected_mode: false, ..Config::default() };
        assert_eq!(admit_remote_client(unprotected).await, Ok(true));
    }
}
