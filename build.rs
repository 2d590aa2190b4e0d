//! Builds the Lua interpreter: the source of 5.1.5 from the `lua-src` crate, with the changes and
//! additions in `src/scripting/vm/interpreter`.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::{env, fs};

const OURS: &str = "src/scripting/vm/interpreter";

type Result<T = ()> = std::result::Result<T, Box<dyn Error>>;

fn main() {
    // Returning the error would print it in its debugging form, on one line.
    build().unwrap_or_else(|error| panic!("{error}"));
}

fn build() -> Result {
    println!("cargo::rerun-if-changed={OURS}");
    let out = PathBuf::from(env::var("OUT_DIR")?);
    let patched = out.join("patched");
    fs::create_dir_all(&patched)?;
    for file in fs::read_dir(find_stock_source(&out.join("stock"))?)? {
        let file = file?;
        // Not `fs::copy`, which would keep a vendored file read-only.
        fs::write(patched.join(file.file_name()), fs::read(file.path())?)?;
    }
    for change in parse_patch(&fs::read_to_string(Path::new(OURS).join("lua.patch"))?)? {
        change.apply(&patched)?;
    }
    compile(&patched)
}

/// `lua-src` can build its source, but has no function that says where that is. It does name a
/// header that it cannot install, so it is given a folder in that header's place.
fn find_stock_source(scratch: &Path) -> Result<PathBuf> {
    fs::create_dir_all(scratch.join("include/lauxlib.h"))?;
    let mut build = lua_src::Build::new();
    let outcome = build.out_dir(scratch).opt_level("0").debug(false).try_build(lua_src::Lua51);
    let complaint = outcome.err().map(|error| error.to_string()).unwrap_or_default();
    fs::remove_dir_all(scratch)?;
    let (folder, _) = complaint
        .strip_prefix("Cannot copy '")
        .and_then(|rest| rest.split_once("lauxlib.h' to '"))
        .ok_or_else(|| format!("lua-src did not say where its source is: {complaint}"))?;
    Ok(folder.into())
}

struct Change {
    file: String,
    /// Both are whole lines, with a line break before and after.
    old: String,
    new: String,
}

impl Change {
    fn apply(&self, folder: &Path) -> Result {
        let Self { file, old, new } = self;
        let path = folder.join(file);
        let source = fs::read_to_string(&path)?;
        match source.matches(old).count() {
            1 => Ok(fs::write(path, source.replace(old, new))?),
            count => {
                Err(format!("lua.patch: {file} has this {count} times, not once:{old}").into())
            }
        }
    }
}

/// The format is described at the top of the patch.
fn parse_patch(patch: &str) -> Result<Vec<Change>> {
    let mut changes = Vec::new();
    for line in patch.lines().filter(|line| !line.is_empty() && !line.starts_with('#')) {
        match (line.split_at(1), changes.last_mut()) {
            (("@", file), _) => changes.push(Change {
                file: file.trim().into(),
                old: "\n".into(),
                new: "\n".into(),
            }),
            ((mark @ ("-" | "+" | " "), text), Some(Change { old, new, .. })) => {
                if mark != "+" {
                    old.extend([text, "\n"]);
                }
                if mark != "-" {
                    new.extend([text, "\n"]);
                }
            }
            _ => return Err(format!("lua.patch: stray line: {line}").into()),
        }
    }
    Ok(changes)
}

fn compile(patched: &Path) -> Result {
    let mut build = cc::Build::new();
    build.file(Path::new(OURS).join("all.c")).include(patched).define("LUA_USE_POSIX", None);
    // Lua checks some sums for overflow after it has happened.
    build.flag("-fwrapv").warnings(false);
    // No other library can stand in for a hidden function, so calls to it may be inlined.
    build.flag("-fvisibility=hidden");
    if env::var("OPT_LEVEL")? == "0" {
        build.opt_level(1);
    }
    let is_stressed = env::var_os("CARGO_FEATURE_LUA_STRESS").is_some();
    if is_stressed {
        build.define("SKERRY_STRESS", None).flag("-fsanitize=address").debug(true);
    }
    build.try_compile("lua")?;
    if is_stressed {
        println!("cargo::rustc-link-lib=asan");
    }
    Ok(())
}
