//! What must hold for every row of the command table.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::fs;
use std::path::Path;

use crate::support::{Client, Reply, Server};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

/// The commands of Redis 7.4 that Skerry lacks, and why.
const MISSING: &[(&[&str], &str)] = &[
    (
        &["MODULE LOAD", "MODULE LOADEX", "MODULE UNLOAD"],
        "Modules are written against Redis's internals.",
    ),
    (&["PFSELFTEST"], "It tests Redis's own implementation, as do most `DEBUG` subcommands."),
    (&["SENTINEL"], "Run the stock Sentinel beside Skerry."),
];

struct Row {
    /// In upper case, with a space after a container.
    name: String,
    group: String,
    since: String,
    summary: String,
}

fn rows(client: &mut Client) -> Vec<Row> {
    let names = client.call("COMMAND LIST").texts();
    let row = |name: &String| {
        let docs: Reply = client.call_args(&["COMMAND", "DOCS", name]).field(name);
        let [group, since, summary] =
            ["group", "since", "summary"].map(|field| docs.field(field).text());
        Row { name: name.to_uppercase().replace('|', " "), group, since, summary }
    };
    names.iter().map(row).collect()
}

fn sources(folder: &Path) -> String {
    let read =
        |path: &Path| if path.is_dir() { sources(path) } else { fs::read_to_string(path).unwrap() };
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths
        .filter(|path| !path.ends_with("command_table.rs") && !path.ends_with("support"))
        .map(|path| read(&path))
        .collect()
}

#[test]
fn every_command_has_a_test() {
    let server = Server::start();
    let mut client = server.client();
    let tests = sources(&Path::new(ROOT).join("tests/server")).replace("\", \"", " ");
    let is_name_part = |c: char| c.is_ascii_alphanumeric() || "_-".contains(c);
    let is_sent = |name: &str| {
        tests.match_indices(name).any(|(at, _)| {
            !tests[..at].ends_with(is_name_part)
                && !tests[at + name.len()..].starts_with(is_name_part)
        })
    };
    let (helps, others): (Vec<_>, Vec<_>) =
        rows(&mut client).into_iter().map(|row| row.name).partition(|name| name.ends_with(" HELP"));
    helps
        .iter()
        .for_each(|help| client.check(&format!("{help} -> [like\"... Subcommands are:\", ...]")));
    assert_eq!(others.into_iter().filter(|name| !is_sent(name)).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn the_command_page_is_current() {
    let server = Server::start();
    let rows = rows(&mut server.client());
    let mut page = String::from(
        "# Commands\n\nGenerated from the command table by `UPDATE_DOCS=1 cargo test --test server command_table`.\n\
         `COMMAND DOCS name` gives a command's arguments, and each container has a `HELP`.\n\
         *Since* is the release of Redis or Valkey that introduced the command.\n\n\
         ## Missing\n\nThese are Redis 7.4's. [Compatibility](compatibility.md#missing-commands) has those of later releases too.\n\n\
         | Commands | Reason |\n|---|---|\n",
    );
    for (names, reason) in MISSING {
        assert!(
            rows.iter().all(|row| !names.contains(&row.name.as_str())),
            "{names:?} are not all missing"
        );
        writeln!(page, "| `{}` | {reason} |", names.join("`, `")).unwrap();
    }
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    rows.iter()
        .filter(|row| !row.name.ends_with(" HELP"))
        .for_each(|row| groups.entry(&row.group).or_default().push(row));
    for (group, rows) in groups {
        write!(
            page,
            "\n## {}{}\n\n| Command | Since | Summary |\n|---|---|---|\n",
            group[..1].to_uppercase(),
            group[1..].replace('-', " ")
        )
        .unwrap();
        for Row { name, since, summary, .. } in rows {
            assert!(!since.is_empty() && summary.ends_with('.'), "{name} is not documented");
            writeln!(page, "| `{name}` | {since} | {summary} |").unwrap();
        }
    }
    let path = Path::new(ROOT).join("docs/commands.md");
    if std::env::var_os("UPDATE_DOCS").is_some() {
        fs::write(&path, &page).unwrap();
    }
    assert!(
        fs::read_to_string(path).unwrap() == page,
        "docs/commands.md is out of date: run this test with UPDATE_DOCS=1"
    );
}
