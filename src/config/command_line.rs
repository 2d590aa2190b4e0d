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

Usage: skerry [FILE] [--SETTING VALUE]... [-]   serve; - reads settings from standard input too
       skerry check FILE                        report on a snapshot or an append-only file
       skerry --help | --version

Example: skerry --port 7000 --dir /var/lib/skerry --appendonly yes --maxmemory 75%

Flags override variables such as SKERRY_MAXMEMORY_POLICY, and those override the file.
";

const PLACE: &str = "command line";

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
    let (file, flags) = match args[..] {
        [b"-h", ..] => return Ok(Invocation::Help),
        [b"--version" | b"-v", ..] => return Ok(Invocation::Version),
        [b"check", b"--help"] | [b"check", _, .., b"--help"] => return Ok(Invocation::Help),
        [b"check", path] => return Ok(Invocation::Check(OsStr::from_bytes(path).into())),
        [b"check", ..] => return Err(ConfigError::new("usage", "skerry check FILE")),
        [path, ref flags @ ..] if !path.starts_with(b"-") => (Some(path), flags),
        ref flags => (None, flags),
    };
    let flags = Flags::parse(flags)?;
    if flags.directives.iter().any(|words| words[0] == b"help") {
        return Ok(Invocation::Help);
    }
    let mut loader = Loader::starting_in(&Config::default().dir);
    if let Some(path) = file {
        loader.read_main_file(OsStr::from_bytes(path).as_ref())?;
    }
    if flags.reads_stdin {
        let name = Path::new("standard input");
        let text =
            file::read_text_from(std::io::stdin()).map_err(|error| unreadable(name, &error))?;
        loader.read_text(name, &text)?;
    }
    loader.read_environment(env)?;
    loader.start_source();
    for words in &flags.directives {
        loader.apply(PLACE, &words[0], &words[1..])?;
    }
    let (config, warnings) = loader.finish()?;
    Ok(Invocation::Serve { config: Box::new(config), warnings })
}

/// The arguments after the config file's name.
#[derive(Default)]
struct Flags {
    /// Each is a name and its values.
    directives: Vec<Vec<Vec<u8>>>,
    reads_stdin: bool,
}

impl Flags {
    fn parse(mut args: &[&[u8]]) -> Result<Self> {
        let mut flags = Self::default();
        while let [flag, rest @ ..] = args {
            args = match flag.strip_prefix(b"--") {
                None if *flag == b"-" => {
                    flags.reads_stdin = true;
                    rest
                }
                None => {
                    let flag = flag.escape_ascii();
                    let cause = format!("expected --SETTING, not '{flag}'; see --help");
                    return Err(ConfigError::new(PLACE, cause));
                }
                Some(flag) if flag.trim_ascii().is_empty() => rest,
                Some(flag) => flags.add(flag, rest)?,
            };
        }
        Ok(flags)
    }

    /// Takes one flag, without its dashes, and its values. Returns the arguments after those.
    fn add<'a, 'b>(&mut self, flag: &[u8], rest: &'a [&'b [u8]]) -> Result<&'a [&'b [u8]]> {
        let is_in_name = |byte: &&u8| **byte != b'=' && !byte.is_ascii_whitespace();
        match flag.split_at(flag.iter().take_while(is_in_name).count()) {
            (name, [b'=', value @ ..]) => self.directives.push(vec![name.into(), value.into()]),
            // As in Redis, the flag is text of a config file: it may hold values, and more lines.
            _ => {
                for line in file::lines(flag).filter(|line| !line.trim_ascii().is_empty()) {
                    let words = words::split(line);
                    self.directives
                        .push(words.ok_or_else(|| ConfigError::new(PLACE, "unbalanced quotes"))?);
                }
            }
        }
        let words = self.directives.last_mut().expect("the flag has a name");
        // A first value may look like a flag, as a password can. Only `--save` may stand alone.
        let is_save = words[0].eq_ignore_ascii_case(b"save");
        let owed = usize::from(words.len() == 1 && !is_save).min(rest.len());
        let others = rest[owed..].strip_suffix(&[&b"-"[..]]).unwrap_or(&rest[owed..]);
        let count = owed + others.iter().take_while(|arg| !arg.starts_with(b"--")).count();
        words.extend(rest[..count].iter().map(|value| value.to_vec()));
        if is_save && words.len() == 1 {
            words.push(Vec::new());
        }
        Ok(&rest[count..])
    }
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
