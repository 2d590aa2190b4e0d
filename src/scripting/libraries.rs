//! The function libraries.
//!
//! A change builds a new [`Catalog`] and puts it in place whole, or else changes nothing. Reading
//! needs no turn. Changing needs them all.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::{ArcSwap, Guard};
use hashbrown::HashMap;
use smallvec::SmallVec;

use super::from_lua::raised_failure;
use super::header::LibrarySource;
use super::host::{Function, Host};
use super::sandbox::{Kind, Sandbox, SharedSandbox};
use crate::engine::Ctx;
use crate::protocol::{Error, Result};

/// How long the top level of a client's library may run.
const MAX_LOAD_TIME: Duration = Duration::from_millis(500);

/// What becomes of the present libraries when others are loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merge {
    /// They stay, and a name that is taken is an error.
    Append,
    /// They stay, unless their name is taken over.
    Replace,
    /// They go.
    Flush,
}

pub struct Library {
    pub name: String,
    pub source: Vec<u8>,
    pub functions: Vec<Function>,
}

#[derive(Clone, Default)]
pub struct Catalog {
    libraries: BTreeMap<String, Arc<Library>>,
    /// By name in lower case: the library, and the index among its functions.
    functions: HashMap<Vec<u8>, (Arc<Library>, usize)>,
}

impl Catalog {
    pub fn libraries(&self) -> impl ExactSizeIterator<Item = &Arc<Library>> {
        self.libraries.values()
    }

    #[inline]
    pub fn function(&self, name: &[u8]) -> Option<&Function> {
        let name: SmallVec<[u8; 64]> = name.iter().map(u8::to_ascii_lowercase).collect();
        self.functions.get(&*name).map(|(library, index)| &library.functions[*index])
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub fn source_bytes(&self) -> u64 {
        self.libraries().map(|library| library.source.len() as u64).sum()
    }

    fn add(&mut self, library: &Arc<Library>) -> Result {
        if self.libraries.insert(library.name.clone(), library.clone()).is_some() {
            return Err(Error::other(format_args!("Library {} already exists", library.name)));
        }
        for (index, function) in library.functions.iter().enumerate() {
            if self
                .functions
                .insert(function.name.to_lowercase().into(), (library.clone(), index))
                .is_some()
            {
                return Err(Error::other(format_args!(
                    "Function {} already exists",
                    function.name
                )));
            }
        }
        Ok(())
    }

    fn remove(&mut self, name: &str) -> Option<Arc<Library>> {
        let library = self.libraries.remove(name)?;
        for function in &library.functions {
            self.functions.remove(function.name.to_lowercase().as_bytes());
        }
        Some(library)
    }
}

pub struct Libraries {
    pub sandbox: SharedSandbox,
    catalog: ArcSwap<Catalog>,
}

impl Default for Libraries {
    fn default() -> Self {
        Self { sandbox: SharedSandbox::new(Kind::Function), catalog: ArcSwap::default() }
    }
}

impl Libraries {
    /// The source of each library, which is all that a snapshot needs.
    pub fn sources(&self) -> Vec<Vec<u8>> {
        self.catalog().libraries().map(|library| library.source.clone()).collect()
    }

    /// Loads libraries that were accepted once, and so must not fail now on a limit.
    pub fn load_stored(&self, sources: &[impl AsRef<[u8]>], merge: Merge) -> Result {
        self.sandbox.enter(0, |sandbox| self.merge(sandbox, sources, merge, None))
    }

    /// Loads the libraries that a command brought.
    pub fn load(&self, ctx: &mut Ctx, sources: &[impl AsRef<[u8]>], merge: Merge) -> Result {
        if ctx.is_replaying() {
            self.load_stored(sources, merge)?;
        } else {
            self.sandbox.enter(ctx.config().script_max_memory, |sandbox| {
                self.merge(sandbox, sources, merge, Some(MAX_LOAD_TIME))
            })?;
        }
        ctx.mark_changed();
        Ok(())
    }

    #[inline]
    pub fn catalog(&self) -> Guard<Arc<Catalog>> {
        self.catalog.load()
    }

    pub fn contains(&self, name: &str) -> bool {
        self.catalog().libraries.contains_key(name)
    }

    /// Returns whether there was such a library.
    pub fn delete(&self, name: &str) -> bool {
        let mut catalog = Catalog::clone(&self.catalog());
        let Some(library) = catalog.remove(name) else { return false };
        self.catalog.store(Arc::new(catalog));
        self.sandbox.enter(0, |sandbox| release(sandbox, &library.functions));
        true
    }

    pub fn flush(&self) {
        self.catalog.store(Arc::default());
        self.sandbox.reset();
    }

    fn merge(
        &self,
        sandbox: &mut Sandbox,
        sources: &[impl AsRef<[u8]>],
        merge: Merge,
        time_limit: Option<Duration>,
    ) -> Result {
        let mut catalog = Catalog::clone(&self.catalog());
        let mut added = Vec::new();
        let mut displaced = Vec::new();
        let result = sources
            .iter()
            .try_for_each(|source| {
                compile(sandbox, source.as_ref(), time_limit)
                    .map(|library| added.push(Arc::new(library)))
            })
            .and_then(|()| {
                match merge {
                    Merge::Append => {}
                    Merge::Replace => displaced
                        .extend(added.iter().filter_map(|library| catalog.remove(&library.name))),
                    Merge::Flush => {
                        displaced.extend(std::mem::take(&mut catalog).libraries.into_values())
                    }
                }
                added.iter().try_for_each(|library| catalog.add(library))
            });
        if result.is_ok() {
            self.catalog.store(Arc::new(catalog));
        }
        let unused = if result.is_ok() { displaced } else { added };
        if !unused.is_empty() {
            release(sandbox, unused.iter().flat_map(|library| &library.functions));
        }
        result
    }
}

/// The host of a library's top level.
struct Loader {
    deadline: Option<Instant>,
    has_timed_out: bool,
    functions: Vec<Function>,
}

impl Host for Loader {
    fn must_stop(&mut self) -> bool {
        self.has_timed_out |= self.deadline.is_some_and(|deadline| Instant::now() > deadline);
        self.has_timed_out
    }

    fn registered(&mut self) -> Option<&mut Vec<Function>> {
        Some(&mut self.functions)
    }
}

fn compile(sandbox: &mut Sandbox, source: &[u8], time_limit: Option<Duration>) -> Result<Library> {
    let LibrarySource { name, code } = LibrarySource::parse(source)?;
    let code = sandbox.compile(code)?;
    let deadline = time_limit.map(|limit| Instant::now() + limit);
    let mut loader = Loader { deadline, has_timed_out: false, functions: Vec::new() };
    let problem = match sandbox.run_library(code, &mut loader) {
        Ok(()) => None,
        Err(_) if loader.has_timed_out => Some(Error::other("FUNCTION LOAD timeout")),
        Err(_) => Some(raised_failure(&mut sandbox.vm.stack()).error),
    };
    sandbox.tidy();
    sandbox.release(code);
    if let Some(problem) = problem {
        release(sandbox, &loader.functions);
        return Err(Error::quoting("ERR Error registering functions: ", problem.text(), ""));
    }
    if loader.functions.is_empty() {
        return Err(Error::fixed("ERR No functions registered"));
    }
    Ok(Library { name, source: source.into(), functions: loader.functions })
}

fn release<'a>(sandbox: &mut Sandbox, functions: impl IntoIterator<Item = &'a Function>) {
    functions.into_iter().for_each(|function| sandbox.release(function.code));
    // Their upvalues can hold any amount, and nothing need run again to set the collector going.
    sandbox.collect();
}
