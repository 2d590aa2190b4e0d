//! `skerry check`: reads a snapshot or a log as start-up would, and changes nothing.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;
use std::io::{self, BufRead};
use std::path::{Path, PathBuf};

use super::aof::{self, Manifest, Visitor};
use super::files::{Context, folder_of, invalid};
use super::progress::Progress;
use super::rdb::{Damage, FileReader, Record};
use crate::config::Config;
use crate::engine::CommandTable;
use crate::keyspace::UsageClock;
use crate::protocol::Args;

/// Adds to `report` what `path` holds: a snapshot, a log, a manifest or a manifest's folder.
/// Fails at the first thing that is wrong, a torn end included.
pub fn check(path: &Path, commands: &CommandTable, report: &mut String) -> io::Result<()> {
    let paths = files_of(path)?;
    for (index, path) in paths.iter().enumerate() {
        _ = writeln!(report, "{}", path.display());
        let mut checker = Checker { table: commands, report, commands: 0 };
        let walked = aof::walk(path, &Progress::default(), &mut checker).about(path)?;
        if let commands @ 1.. = checker.commands {
            _ = writeln!(report, "  commands: {commands}");
        }
        _ = writeln!(report, "  bytes: {}", walked.file_bytes);
        if let torn_bytes @ 1.. = walked.torn_bytes() {
            let outlook = if index + 1 == paths.len() {
                "start-up cuts them off if this is the log's last file"
            } else {
                "the log cannot be loaded, as files follow this one"
            };
            let cause = format!("the last {torn_bytes} bytes are torn; {outlook}");
            return Err(Damage::new(walked.whole_bytes, cause)).about(path);
        }
    }
    report.push_str("OK\n");
    Ok(())
}

fn files_of(path: &Path) -> io::Result<Vec<PathBuf>> {
    let is_manifest = |path: &Path| path.extension().is_some_and(|ending| ending == "manifest");
    if path.is_dir() {
        let entries = fs::read_dir(path).about(path)?.flatten().map(|entry| entry.path());
        return match &entries.filter(|path| is_manifest(path)).collect::<Vec<_>>()[..] {
            [only] => files_of(only),
            _ => Err(invalid("this folder does not have exactly one manifest")).about(path),
        };
    }
    let manifest = if is_manifest(path) { Manifest::read(path)? } else { None };
    Ok(manifest.map_or_else(
        || vec![path.into()],
        |manifest| manifest.parts().map(|part| folder_of(path).join(&part.name)).collect(),
    ))
}

struct Checker<'a> {
    table: &'a CommandTable,
    report: &'a mut String,
    commands: u64,
}

impl Visitor for Checker<'_> {
    fn snapshot(&mut self, input: &mut dyn BufRead) -> io::Result<()> {
        let config = Config::default();
        let mut file = FileReader::open(input, &config, UsageClock::new(&config, 0))?;
        _ = writeln!(self.report, "  RDB version: {}", file.version());
        let (mut keys, mut libraries) = (BTreeMap::<_, u64>::new(), 0);
        while let Some(record) = file.read()? {
            match record {
                Record::Aux(name, value) => {
                    _ = writeln!(
                        self.report,
                        "  {}: {}",
                        name.escape_ascii(),
                        value.escape_ascii()
                    );
                }
                Record::Library(_) => libraries += 1,
                Record::Key { db, entry } => {
                    *keys.entry((db, entry.view().kind().name())).or_default() += 1
                }
            }
        }
        _ = writeln!(self.report, "  function libraries: {libraries}");
        for ((db, kind), count) in keys {
            _ = writeln!(self.report, "  db{db} {kind} keys: {count}");
        }
        if !file.omissions().is_empty() {
            _ = writeln!(self.report, "  left out: {}", file.omissions());
        }
        Ok(())
    }

    fn command(&mut self, args: Args) -> Result<(), String> {
        self.commands += 1;
        self.table.resolve(args).map(drop).map_err(|error| error.to_string())
    }
}
