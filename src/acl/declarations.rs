//! Users as the config file or the ACL file declares them.

use std::collections::BTreeMap;
use std::path::Path;

use super::DEFAULT_USER;
use super::rules::{RuleError, Rules, hash};
use super::selector::{Dialect, is_one_word};
use crate::config::{Config, UserDirective, file};
use crate::engine::Engine;

pub const BAD_NAME: &str = "Usernames can't contain spaces or null characters";

pub struct Declarations {
    pub users: BTreeMap<Vec<u8>, Rules>,
    dialect: Dialect,
}

impl Declarations {
    /// Reads every user, the default one included. An error is one line that says where to look.
    pub fn read(engine: &Engine) -> Result<Self, String> {
        let config = engine.config();
        let mut declared = Self::of_directives(engine, &config.extras.users)?;
        if let Some(path) = &config.aclfile {
            if !declared.users.is_empty() {
                return Err(
                    "users can come from 'aclfile' or from 'user' directives, but not both".into(),
                );
            }
            declared.read_file(path)?;
        }
        let declared = declared.with_default_user(&config);
        let default = &declared.users[DEFAULT_USER];
        if config.requirepass.as_deref().is_some_and(|word| !default.hashes().contains(&hash(word)))
        {
            tracing::warn!("'requirepass' has no effect: the default user is declared without it");
        }
        Ok(declared)
    }

    /// The users that there would be if the config file itself had no `user` line.
    pub fn implied(engine: &Engine) -> Self {
        let config = engine.config();
        let included = config.extras.users.iter().filter(|user| user.is_included);
        Self::of_directives(engine, included)
            .expect("they were read at start-up")
            .with_default_user(&config)
    }

    fn of_directives<'a>(
        engine: &Engine,
        directives: impl IntoIterator<Item = &'a UserDirective>,
    ) -> Result<Self, String> {
        let dialect = Dialect::new(engine.commands(), &engine.config());
        let mut declared = Self { users: BTreeMap::new(), dialect };
        for UserDirective { name, rules, place, .. } in directives {
            declared.add(name, rules).map_err(|cause| format!("{place}: {cause}"))?;
        }
        Ok(declared)
    }

    fn with_default_user(mut self, config: &Config) -> Self {
        let default = self.users.entry(DEFAULT_USER.into());
        let default = default.or_insert_with(|| Rules::of_default_user(self.dialect));
        // A password that was asked for must not be cancelled by a `nopass` left in a file.
        if default.needs_no_password() {
            default.require(config.requirepass.as_deref());
        }
        self
    }

    /// Words are taken as they stand: as in Redis, an ACL file has no quoting.
    fn read_file(&mut self, path: &Path) -> Result<(), String> {
        let text = file::read_text(path)
            .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        for (index, line) in file::lines(&text).enumerate() {
            let words: Vec<_> =
                line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()).collect();
            let result = match words[..] {
                [] | [[b'#', ..], ..] => continue,
                [keyword, name, ref rules @ ..] if keyword.eq_ignore_ascii_case(b"user") => {
                    if self.users.contains_key(name) {
                        Err(format!("Duplicate user '{}' found", name.escape_ascii()))
                    } else {
                        self.add(name, rules)
                    }
                }
                _ => Err("the line should start with user keyword followed by the username".into()),
            };
            result.map_err(|cause| format!("{}:{}: {cause}", path.display(), index + 1))?;
        }
        Ok(())
    }

    fn add(&mut self, name: &[u8], words: &[impl AsRef<[u8]>]) -> Result<(), String> {
        if name.is_empty() || !is_one_word(name) {
            return Err(BAD_NAME.into());
        }
        let mut rules = Rules::new(self.dialect);
        rules.apply_all(words, self.dialect).map_err(|error| match error {
            // Any other word might be a password that lacks its `>`.
            RuleError::Invalid { rule, cause }
                if matches!(rule[0], b'+' | b'-' | b'~' | b'%' | b'&') =>
            {
                format!("Error in applying operation '{}': {cause}", rule.escape_ascii())
            }
            RuleError::Invalid { cause, .. } => {
                format!("Error in user '{}': {cause}", name.escape_ascii())
            }
            RuleError::Unclosed { .. } => "Unmatched parenthesis in selector definition".into(),
        })?;
        self.users.insert(name.into(), rules);
        Ok(())
    }
}
