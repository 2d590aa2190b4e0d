//! The scripts that EVAL and SCRIPT LOAD have compiled, by their SHA-1.
//!
//! A script from SCRIPT LOAD stays until SCRIPT FLUSH. Of those that only EVAL has seen, the most
//! recently used are kept, so a client that builds a new script for each call cannot fill memory.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use dashmap::DashMap;
use hashbrown::HashMap;
use parking_lot::Mutex;
use sha1::{Digest as _, Sha1};

use super::header::{ScriptFlags, ScriptSource};
use super::sandbox::{Kind, SharedSandbox};
use super::vm::Handle;
use crate::protocol::Result;

const MAX_EVICTABLE_SCRIPTS: usize = 500;

/// A SHA-1 in lower-case hexadecimal.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Digest([u8; 40]);

impl Digest {
    pub fn of(bytes: &[u8]) -> Self {
        let mut digest = Self([0; 40]);
        hex::encode_to_slice(Sha1::digest(bytes), &mut digest.0).expect("two digits for each byte");
        digest
    }

    #[inline]
    pub fn parse(text: &[u8]) -> Option<Self> {
        let mut digest = Self(text.try_into().ok()?);
        digest.0.make_ascii_lowercase();
        Some(digest)
    }

    #[inline]
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Tenure {
    UntilFlushed,
    WhileRecent,
}

#[derive(Clone, Copy)]
pub struct Script {
    pub code: Handle,
    pub flags: Option<ScriptFlags>,
    tenure: Tenure,
}

/// When each evictable script was last used.
#[derive(Default)]
struct Recency {
    uses: u64,
    last_use: HashMap<Digest, u64>,
}

pub struct ScriptCache {
    pub sandbox: SharedSandbox,
    scripts: DashMap<Digest, Script, foldhash::fast::RandomState>,
    recency: Mutex<Recency>,
    evictions: AtomicU64,
}

impl Default for ScriptCache {
    fn default() -> Self {
        Self {
            sandbox: SharedSandbox::new(Kind::Script),
            scripts: DashMap::default(),
            recency: Mutex::default(),
            evictions: AtomicU64::new(0),
        }
    }
}

impl ScriptCache {
    /// Finds a script without counting that as a use. This alone needs no turn.
    #[inline]
    pub fn peek(&self, digest: &Digest) -> Option<Script> {
        self.scripts.get(digest).map(|script| *script)
    }

    #[inline]
    pub fn get(&self, digest: &Digest) -> Option<Script> {
        self.peek(digest).inspect(|script| {
            if script.tenure == Tenure::WhileRecent {
                self.note_use(*digest);
            }
        })
    }

    /// Compiles a script, unless it is here already.
    pub fn load(
        &self,
        source: &[u8],
        tenure: Tenure,
        limit_bytes: u64,
    ) -> Result<(Digest, Script)> {
        let digest = Digest::of(source);
        let script = match self.get(&digest) {
            Some(script) if script.tenure == tenure || tenure == Tenure::WhileRecent => {
                return Ok((digest, script));
            }
            Some(script) => Script { tenure, ..script },
            None => {
                let ScriptSource { flags, code } = ScriptSource::parse(source)?;
                Script {
                    code: self.sandbox.enter(limit_bytes, |sandbox| sandbox.compile(code))?,
                    flags,
                    tenure,
                }
            }
        };
        self.scripts.insert(digest, script);
        match tenure {
            Tenure::UntilFlushed => _ = self.recency.lock().last_use.remove(&digest),
            Tenure::WhileRecent => self.note_use(digest),
        }
        Ok((digest, script))
    }

    pub fn flush(&self) {
        self.scripts.clear();
        self.scripts.shrink_to_fit();
        *self.recency.lock() = Recency::default();
        self.sandbox.reset();
    }

    pub fn len(&self) -> usize {
        self.scripts.len()
    }

    /// What the cache takes outside the Lua state. It keeps no source.
    pub fn overhead_bytes(&self) -> u64 {
        (self.scripts.capacity() * size_of::<(Digest, Script)>()) as u64
    }

    pub fn evictions(&self) -> u64 {
        self.evictions.load(Relaxed)
    }

    pub fn reset_evictions(&self) {
        self.evictions.store(0, Relaxed);
    }

    fn note_use(&self, digest: Digest) {
        let Recency { uses, last_use } = &mut *self.recency.lock();
        *uses += 1;
        last_use.insert(digest, *uses);
        if last_use.len() > MAX_EVICTABLE_SCRIPTS {
            let (&oldest, _) =
                last_use.iter().min_by_key(|&(_, &last_use)| last_use).expect("there are many");
            last_use.remove(&oldest);
            let (_, script) = self.scripts.remove(&oldest).expect("an evictable script is cached");
            self.sandbox.enter(0, |sandbox| sandbox.release(script.code));
            self.evictions.fetch_add(1, Relaxed);
        }
    }
}
