//! Everything that is declared about one user: how it logs in, and its selectors.

use std::borrow::Cow;

use sha2::{Digest, Sha256};
use subtle::{Choice, ConstantTimeEq};

use super::selector::{Denial, Dialect, SYNTAX, Selector};
use crate::engine::Command;
use crate::protocol::Args;

const BAD_HASH: &str = "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters";
const NO_SUCH_PASSWORD: &str = "The password you are trying to remove from the user does not exist";

pub type Hash = [u8; 32];

pub fn hash(password: &[u8]) -> Hash {
    Sha256::digest(password).into()
}

#[derive(Clone)]
enum Login {
    AnyPassword,
    Passwords(Vec<Hash>),
}

impl Default for Login {
    fn default() -> Self {
        Self::Passwords(Vec::new())
    }
}

/// By default, a user who cannot log in and may do nothing.
#[derive(Clone, Default)]
pub struct Rules {
    is_enabled: bool,
    login: Login,
    /// Kept only to be shown: payloads are always checked.
    skips_sanitizing: bool,
    pub root: Selector,
    pub extra_selectors: Vec<Selector>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum RuleError {
    Invalid { rule: Vec<u8>, cause: &'static str },
    Unclosed { start: Vec<u8> },
}

impl Rules {
    pub fn new(dialect: Dialect) -> Self {
        Self { root: Selector::new(dialect), ..Self::default() }
    }

    /// The default user, where nothing declares it.
    pub fn of_default_user(dialect: Dialect) -> Self {
        let mut rules = Self::default();
        rules
            .apply_all(&["on", "nopass", "~*", "&*", "+@all"], dialect)
            .expect("these rules are valid");
        rules
    }

    pub fn require(&mut self, password: Option<&[u8]>) {
        self.login =
            password.map_or(Login::AnyPassword, |password| Login::Passwords(vec![hash(password)]));
    }

    /// Applies rules from left to right. After an error, some may have been applied.
    pub fn apply_all(
        &mut self,
        words: &[impl AsRef<[u8]>],
        dialect: Dialect,
    ) -> Result<(), RuleError> {
        let mut words = words.iter().map(AsRef::as_ref);
        while let Some(word) = words.next() {
            // A selector may be one word or several.
            let mut rule = Cow::Borrowed(word);
            while rule.starts_with(b"(") && !rule.ends_with(b")") {
                let next =
                    words.next().ok_or_else(|| RuleError::Unclosed { start: word.into() })?;
                rule.to_mut().extend([b" ", next].concat());
            }
            self.apply(&rule, dialect)
                .map_err(|cause| RuleError::Invalid { rule: rule.into(), cause })?;
        }
        Ok(())
    }

    fn apply(&mut self, rule: &[u8], dialect: Dialect) -> Result<(), &'static str> {
        match rule {
            [] => {}
            [b'>', password @ ..] => self.add_password(hash(password)),
            [b'#', digits @ ..] => self.add_password(parse_hash(digits)?),
            [b'<', password @ ..] => self.remove_password(hash(password))?,
            [b'!', digits @ ..] => self.remove_password(parse_hash(digits)?)?,
            [b'(', inner @ .., b')'] => {
                let mut selector = Selector::new(dialect);
                for rule in inner.split(u8::is_ascii_whitespace).filter(|rule| !rule.is_empty()) {
                    // Written out, such a pattern would end its selector early.
                    if rule.ends_with(b")") {
                        return Err(SYNTAX);
                    }
                    selector.apply(rule, dialect)?;
                }
                self.extra_selectors.push(selector);
            }
            _ => match &rule.to_ascii_lowercase()[..] {
                b"on" => self.is_enabled = true,
                b"off" => self.is_enabled = false,
                b"nopass" => self.login = Login::AnyPassword,
                b"resetpass" => self.login = Login::default(),
                b"sanitize-payload" => self.skips_sanitizing = false,
                b"skip-sanitize-payload" => self.skips_sanitizing = true,
                b"clearselectors" => self.extra_selectors.clear(),
                b"reset" => *self = Self::new(dialect),
                _ => self.root.apply(rule, dialect)?,
            },
        }
        Ok(())
    }

    fn add_password(&mut self, hash: Hash) {
        match &mut self.login {
            Login::Passwords(hashes) if hashes.contains(&hash) => {}
            Login::Passwords(hashes) => hashes.push(hash),
            Login::AnyPassword => self.login = Login::Passwords(vec![hash]),
        }
    }

    fn remove_password(&mut self, hash: Hash) -> Result<(), &'static str> {
        let Login::Passwords(hashes) = &mut self.login else { return Err(NO_SUCH_PASSWORD) };
        hashes.remove(hashes.iter().position(|known| *known == hash).ok_or(NO_SUCH_PASSWORD)?);
        Ok(())
    }

    pub fn needs_no_password(&self) -> bool {
        matches!(self.login, Login::AnyPassword)
    }

    /// Whether anyone at all can be this user.
    pub fn is_open(&self) -> bool {
        self.is_enabled && self.needs_no_password()
    }

    /// Takes the same time whichever password matches, and however nearly.
    pub fn accepts(&self, given: &Hash) -> bool {
        let matches =
            self.hashes().iter().fold(Choice::from(0), |any, known| any | known.ct_eq(given));
        self.is_enabled && (self.needs_no_password() || matches.into())
    }

    pub fn hashes(&self) -> &[Hash] {
        match &self.login {
            Login::AnyPassword => &[],
            Login::Passwords(hashes) => hashes,
        }
    }

    pub fn selectors(&self) -> impl Iterator<Item = &Selector> {
        [&self.root].into_iter().chain(&self.extra_selectors)
    }

    /// One selector must allow the whole command. If none does, the one that got furthest says why.
    pub fn check<'a>(
        &self,
        db: usize,
        command: &Command,
        args: Args<'a>,
    ) -> Result<(), Denial<'a>> {
        let Err(mut furthest) = self.root.check(db, command, args) else { return Ok(()) };
        for selector in &self.extra_selectors {
            let Err(denial) = selector.check(db, command, args) else { return Ok(()) };
            furthest = furthest.max(denial);
        }
        Err(furthest)
    }

    pub fn flags(&self) -> Vec<&'static str> {
        let mut flags = vec![if self.is_enabled { "on" } else { "off" }];
        flags.extend(self.needs_no_password().then_some("nopass"));
        flags.push(if self.skips_sanitizing {
            "skip-sanitize-payload"
        } else {
            "sanitize-payload"
        });
        flags
    }

    /// The rules that would make a new user equal to this one.
    pub fn words(&self) -> Vec<Vec<u8>> {
        let mut words: Vec<Vec<u8>> = self.flags().into_iter().map(Vec::from).collect();
        words.extend(self.hashes().iter().map(|hash| format!("#{}", hex::encode(hash)).into()));
        words.extend(self.root.words());
        for selector in &self.extra_selectors {
            let text = [b"(", &selector.words().join(&b' ')[..], b")"].concat();
            words.extend(text.split(|&byte| byte == b' ').map(Vec::from));
        }
        words
    }
}

fn parse_hash(digits: &[u8]) -> Result<Hash, &'static str> {
    let mut hash = Hash::default();
    let is_valid = !digits.iter().any(u8::is_ascii_uppercase)
        && hex::decode_to_slice(digits, &mut hash).is_ok();
    if is_valid { Ok(hash) } else { Err(BAD_HASH) }
}
