//! The program's arguments, in the form that `redis-server` takes them.

use std::ffi::{OsStr, OsString};
use std::fmt::Write;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use super::loader::{ConfigError, Loader, Result, unreadable};
use super::{Config, Setting, Support, file};
use crate::protocol::words;

const USAGE: &str = "\
Skerry: a Redis-compatible, multi-threaded server

Usage: skerry [FILE] [--SETTING VALUE]...   serve; a FILE of - is standard input
       skerry check FILE                    report on a snapshot or an append-only file
       skerry --help | --version

Example: skerry --port 7000 --dir /var/lib/skerry --appendonly yes --maxmemory 75%

Flags override variables such as SKERRY_MAXMEMORY_POLICY, and those override the file.
";

pub enum Invocation {
    Serve { config: Box<Config>, warnings: Vec<String> },
    Check(PathBuf),
    Help,
    Version,
}

/// Works out what to do from the arguments after the program's name, and the environment.
pub fn from_command_line(
    args: impl IntoIterator<Item = OsString>,
    env: impl IntoIterator<Item = (OsString, OsString)>,
) -> Result<Invocation> {
    let args: Vec<Vec<u8>> = args.into_iter().map(OsString::into_vec).collect();
    let args: Vec<&[u8]> = args.iter().map(Vec::as_slice).collect();
    let mut loader = Loader::starting_in(&Config::default().dir);
    let flags = match args[..] {
        [b"--help" | b"-h", ..] | [.., b"--help"] => return Ok(Invocation::Help),
        [b"--version" | b"-v", ..] => return Ok(Invocation::Version),
        [b"check", path] => return Ok(Invocation::Check(OsStr::from_bytes(path).into())),
        [b"check", ..] => return Err(ConfigError::new("usage", "skerry check FILE")),
        [b"-", ref flags @ ..] => {
            let name = Path::new("standard input");
            let text =
                file::read_text_from(std::io::stdin()).map_err(|error| unreadable(name, &error))?;
            loader.read_text(name, &text)?;
            flags
        }
        [path, ref flags @ ..] if !path.starts_with(b"-") => {
            loader.read_main_file(OsStr::from_bytes(path).as_ref())?;
            flags
        }
        ref flags => flags,
    };
    loader.read_environment(env)?;
    read_flags(&mut loader, flags)?;
    let (config, warnings) = loader.finish()?;
    Ok(Invocation::Serve { config: Box::new(config), warnings })
}

fn read_flags(loader: &mut Loader, mut args: &[&[u8]]) -> Result {
    const PLACE: &str = "command line";
    loader.start_source();
    while let [flag, rest @ ..] = args {
        let Some(flag) = flag.strip_prefix(b"--") else {
            let cause = format!("expected --SETTING, not '{}'; see --help", flag.escape_ascii());
            return Err(ConfigError::new(PLACE, cause));
        };
        let (name, attached) =
            flag.split_at(flag.iter().take_while(|byte| !b"= ".contains(byte)).count());
        let mut values = match attached {
            [b'=', value @ ..] => vec![value.to_vec()],
            _ => words::split(attached)
                .ok_or_else(|| ConfigError::new(PLACE, "unbalanced quotes"))?,
        };
        // A first value may look like a flag, as a password can. Only `--save` may stand alone.
        let is_save = name.eq_ignore_ascii_case(b"save");
        let owed = usize::from(values.is_empty() && !is_save).min(rest.len());
        let count = owed + rest[owed..].iter().take_while(|arg| !arg.starts_with(b"--")).count();
        values.extend(rest[..count].iter().map(|value| value.to_vec()));
        if is_save && values.is_empty() {
            values.push(Vec::new());
        }
        loader.apply(PLACE, name, &values)?;
        args = &rest[count..];
    }
    Ok(())
}

/// The text of `--help`.
pub fn help() -> String {
    let (mut text, mut topic) = (String::from(USAGE), "");
    for setting in Setting::all().iter().filter(|setting| setting.support == Support::Effective) {
        if std::mem::replace(&mut topic, setting.topic) != setting.topic {
            _ = writeln!(text, "\n{topic}:");
        }
        _ = writeln!(
            text,
            "  --{} <{}>\n      {}",
            setting.name, setting.notation, setting.description
        );
    }
    text
}
