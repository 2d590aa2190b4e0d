//! Walks the command table to show that no command escapes AUTH or its key rules.
//!
//! Requests are built from each command's documented syntax. That is written apart from the key
//! positions that ACLs go by, so a key that a row forgets to declare shows here.

use crate::support::{Client, Reply, Server};

const ALLOWED: &str = "mine";
const FORBIDDEN: &str = "theirs";

/// What the syntax lines call their keys.
const KEY_NAMES: [&str; 10] = [
    "key",
    "key1",
    "key2",
    "newkey",
    "source",
    "sourcekey",
    "destination",
    "destkey",
    "src",
    "dst",
];

/// The commands that reach data without naming keys. As in Redis, only command rules stop them.
const KEYLESS: &[&str] = &[
    "cluster|flushslot",
    "trimslots",
    "dbsize",
    "flushall",
    "flushdb",
    "function|",
    "keys",
    "lolwut",
    "randomkey",
    "scan",
    "swapdb",
];

type Words = Vec<String>;

struct Command {
    name: String,
    flags: Words,
    /// Ways to call it: its required arguments, alone and with each optional part.
    requests: Vec<Words>,
}

fn commands(client: &mut Client) -> Vec<Command> {
    let mut found = Vec::new();
    let mut pending = client.call("COMMAND DOCS").pairs();
    while let Some((name, docs)) = pending.pop() {
        if let Some(subcommands) = optional_field(&docs, "subcommands") {
            pending.extend(subcommands.pairs());
            continue;
        }
        let name = name.text();
        let info = client.call_args(&["COMMAND", "INFO", &name]).items()[0].items().to_vec();
        let (least_words, flags) = (info[1].integer().unsigned_abs() as usize, info[2].texts());
        let arguments =
            optional_field(&docs, "arguments").map_or(Vec::new(), |list| list.items().to_vec());
        let request = |words: Words| name.split('|').map(String::from).chain(words).collect();
        let mut requests: Vec<Words> = sequences(&arguments).into_iter().map(request).collect();
        requests.retain(|request| request.len() >= least_words);
        // MIGRATE's list of keys stands in for its single key, which must then be empty.
        let has_list = |request: &&mut Words| name == "migrate" && request.contains(&"KEYS".into());
        requests.iter_mut().filter(has_list).for_each(|request| request[3].clear());
        found.push(Command { name, flags, requests });
    }
    assert!(found.len() > 200, "only {} commands were found", found.len());
    found
}

fn optional_field(map: &Reply, name: &str) -> Option<Reply> {
    map.pairs().into_iter().find(|(key, _)| key.text() == name).map(|(_, value)| value)
}

/// The shortest form first, and then each form that differs from it in one argument.
fn sequences(arguments: &[Reply]) -> Vec<Words> {
    let forms: Vec<_> = arguments.iter().map(forms_of).collect();
    let shortest: Vec<_> = forms.iter().map(|forms| forms[0].clone()).collect();
    let mut found = vec![shortest.concat()];
    for (at, forms) in forms.iter().enumerate() {
        let with = |form: &Words| {
            [shortest[..at].concat(), form.clone(), shortest[at + 1..].concat()].concat()
        };
        found.extend(forms[1..].iter().map(with));
    }
    found
}

fn forms_of(argument: &Reply) -> Vec<Words> {
    let name = argument.field("name").text();
    let mut forms = match argument.field("type").text().as_str() {
        "pure-token" => vec![vec![]],
        "block" => sequences(argument.field("arguments").items()),
        "oneof" => argument.field("arguments").items().iter().flat_map(forms_of).collect(),
        _ if KEY_NAMES.contains(&name.as_str()) => vec![vec![FORBIDDEN.into()]],
        // Should a check ever fail, MIGRATE and REPLICAOF have nowhere to connect to.
        _ if name == "host" => vec![vec!["127.0.0.1".into()]],
        _ if name == "port" => vec![vec!["0".into()]],
        _ => vec![vec!["1".into()]],
    };
    if let Some(token) = optional_field(argument, "token") {
        forms.iter_mut().for_each(|form| form.insert(0, token.text()));
    }
    if optional_field(argument, "flags")
        .is_some_and(|flags| flags.texts().contains(&"optional".into()))
    {
        forms.insert(0, Vec::new());
    }
    forms
}

/// The request once for each of its keys, with that key alone forbidden.
fn with_one_forbidden_key(request: &Words) -> Vec<Words> {
    let keys = (0..request.len()).filter(|&at| request[at] == FORBIDDEN);
    let allowed: Words = request.iter().map(|word| word.replace(FORBIDDEN, ALLOWED)).collect();
    keys.map(|at| [&allowed[..at], &request[at..=at], &allowed[at + 1..]].concat()).collect()
}

#[track_caller]
fn expect_error(client: &mut Client, request: &[String], text: &str) {
    let reply = client.call_args(request);
    assert!(
        matches!(&reply, Reply::Error(error) if error.contains(text)),
        "{request:?} got {reply:?}"
    );
}

#[test]
fn only_the_handshake_runs_without_auth_or_permission() {
    let server = Server::with_args(&[
        "--requirepass",
        "secret",
        "--user",
        "idle",
        "on",
        "nopass",
        "~*",
        "&*",
    ]);
    let (mut admin, mut stranger, mut idle) = (server.client(), server.client(), server.client());
    admin.check("AUTH secret -> OK");
    idle.check("AUTH idle any -> OK");
    for Command { name, requests, .. } in commands(&mut admin) {
        if !["auth", "hello", "quit", "reset"].contains(&name.as_str()) {
            expect_error(&mut stranger, &requests[0], "NOAUTH");
            expect_error(
                &mut idle,
                &requests[0],
                &format!("no permissions to run the '{name}' command"),
            );
        }
    }
}

#[test]
fn every_key_of_every_command_is_checked() {
    let server =
        Server::with_args(&["--user", "ann", "on", "nopass", "+@all", &format!("~{ALLOWED}")]);
    let mut ann = server.client();
    ann.check("AUTH ann any -> OK");
    // DEBUG is for tests, and is off unless enabled. CLUSTER KEYSLOT only hashes a name.
    let is_exempt = |name: &str| name.starts_with("debug|") || name == "cluster|keyslot";
    for Command { name, flags, requests } in
        commands(&mut ann).into_iter().filter(|command| !is_exempt(&command.name))
    {
        let has_flag = |flag: &str| flags.iter().any(|held| held == flag);
        let requests: Vec<_> = requests.iter().flat_map(with_one_forbidden_key).collect();
        if requests.is_empty() && (has_flag("write") || has_flag("readonly")) {
            assert!(KEYLESS.iter().any(|prefix| name.starts_with(prefix)), "{name} names no key");
        }
        for request in requests {
            const REFUSAL: &str = "No permissions to access a key";
            expect_error(&mut ann, &request, REFUSAL);
            ann.check("MULTI");
            expect_error(&mut ann, &request, REFUSAL);
            if name != "exec" {
                ann.check("EXEC -> -EXECABORT...");
            }
            if !has_flag("noscript") {
                let script = ["EVAL", "return redis.call(unpack(ARGV))", "0"].map(String::from);
                expect_error(&mut ann, &[&script[..], &request].concat(), REFUSAL);
            }
        }
    }
}
