use std::ffi::OsString;
use std::fmt::Write;
use std::fs;
use std::path::Path;

use tempfile::TempDir;

use super::*;

fn load(args: &[&str], env: &[(&str, &str)]) -> Result<(Config, Vec<String>), String> {
    let env = env.iter().map(|&(name, value)| (name.into(), value.into()));
    match from_command_line(args.iter().map(OsString::from), env) {
        Ok(Invocation::Serve { config, warnings }) => Ok((*config, warnings)),
        Ok(_) => panic!("{args:?} does not start a server"),
        Err(error) => Err(error.to_string()),
    }
}

/// A folder whose `main.conf` is the config file.
struct Files(TempDir);

impl Files {
    fn with(main: impl AsRef<[u8]>) -> Self {
        Self(TempDir::new().unwrap()).and("main.conf", main)
    }

    fn and(self, name: &str, content: impl AsRef<[u8]>) -> Self {
        fs::write(self.0.path().join(name), content).unwrap();
        self
    }

    fn load(&self, flags: &[&str], env: &[(&str, &str)]) -> Result<(Config, Vec<String>), String> {
        let folder = format!("{}/", self.0.path().display());
        let (config, warnings) = load(&[&[&*format!("{folder}main.conf")], flags].concat(), env)
            .map_err(|error| error.replace(&folder, ""))?;
        Ok((config, warnings.iter().map(|warning| warning.replace(&folder, "")).collect()))
    }

    fn config(&self) -> Config {
        self.load(&[], &[]).unwrap().0
    }

    fn error(&self) -> String {
        self.load(&[], &[]).err().expect("an error")
    }

    /// Rewrites the file for `config`, and returns it without the line for `dir`.
    fn rewrite(&self, config: &Config) -> String {
        let path = self.0.path().join("main.conf");
        file::replace(&path, || rewritten(&path, config, Vec::new())).unwrap();
        let text = fs::read_to_string(path).unwrap();
        text.split_inclusive('\n').filter(|line| !line.starts_with("dir ")).collect()
    }
}

/// The settings that differ from their defaults, as `name=value`.
fn changes(config: &Config) -> Vec<String> {
    let default = Config::default();
    let changed =
        Setting::all().iter().filter(|setting| setting.get(config) != setting.get(&default));
    changed
        .map(|setting| format!("{}={}", setting.name, setting.get(config).escape_ascii()))
        .collect()
}

fn with_settings(mut config: Config, settings: &[(&str, &str)]) -> Config {
    for (name, value) in settings {
        Setting::find(name.as_bytes()).unwrap().set(&mut config, value.as_bytes()).unwrap();
    }
    config
}

#[test]
fn every_name_is_unique_and_every_default_reads_back() {
    let mut config = Config::default();
    for setting in Setting::all() {
        let value = setting.get(&config);
        assert_eq!(setting.set(&mut config, &value), Ok(()), "{}", setting.name);
        for name in setting.names() {
            assert!(
                std::ptr::eq(Setting::find(name.as_bytes()).unwrap(), setting),
                "{name} is declared twice"
            );
        }
    }
    assert_eq!(changes(&config), [""; 0]);
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let clean = "port 7000\n# café\nmaxmemory 1gb\nsave 60 5\nrequirepass pa#ss\n";
    let utf16 =
        |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect();
    let marked = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let variants: [Vec<u8>; 10] = [
        clean.into(),
        clean.trim_end().replace('\n', "\r").into(),
        clean.replace(' ', " \t").replace('\n', "\t\n\n  ").into(),
        clean.replace('\n', " # it's \"so\n").into(),
        clean.chars().map(|letter| letter as u8).collect(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(clean, u16::to_le_bytes),
        marked.into(),
        "PORT '7000'\nMaxMemory 1024MB\nsave \"60 5\"\nrequirepass \"pa\\x23ss\"".into(),
    ];
    for text in variants {
        let expected = ["port=7000", "maxmemory=1073741824", "save=60 5", "requirepass=pa#ss"];
        assert_eq!(changes(&Files::with(&text).config()), expected, "{}", text.escape_ascii());
    }
}

#[test]
fn a_hash_sign_in_a_password_or_a_rule_starts_no_comment() {
    let config =
        Files::with("requirepass #a#b #note\nuser ann on #12ab >#c -@admin # note").config();
    assert_eq!(config.requirepass.unwrap(), b"#a#b");
    assert_eq!(config.extras.users[0].rules.join(&b' '), b"on #12ab >#c -@admin");
}

#[test]
fn an_error_names_its_line_and_hides_passwords() {
    for (text, error) in [
        ("\nmaxmemroy 1gb", "main.conf:2: unknown setting 'maxmemroy'; did you mean 'maxmemory'?"),
        (
            "port 70000",
            "main.conf:1: port \"70000\": argument must be between 0 and 65535 inclusive",
        ),
        ("maxmemory 1.5gb", "main.conf:1: maxmemory \"1.5gb\": argument must be a memory value"),
        (
            "loadmodule mine.so",
            "main.conf:1: loadmodule \"mine.so\": not supported: Skerry loads no modules, and passes over only those that come with Redis or Valkey",
        ),
        ("requirepass=secret", "main.conf:1: a space must separate 'requirepass' from its value"),
        (
            "requirepass se cret",
            "main.conf:1: 'requirepass' takes one value; put quotes around one with spaces",
        ),
        ("requirepass \"secret", "main.conf:1: unbalanced quotes"),
        ("include absent.conf", "main.conf:1: there is no file absent.conf"),
        ("appendonly", "main.conf:1: 'appendonly' needs a value"),
        (
            "include main.conf",
            "main.conf:1: includes are nested too deeply; does a file include itself?",
        ),
        ("REDIS\0\u{9}", "cannot read main.conf: it is not text in UTF-8 or UTF-16"),
    ] {
        assert_eq!(Files::with(text).error(), error);
    }
    assert!(Files::with("rename-command FLUSHALL").error().contains("and its new name"));
    assert!(Files::with("loadmodule /opt/auth.so").error().contains("not supported"));
    assert!(Files::with("replicaof").error().contains("needs a value"));
}

#[test]
fn a_directive_without_effect_gives_one_warning() {
    let (_, warnings) = Files::with("cluster-enabled no\ngopher-enabled no\ngopher-enabled yes")
        .load(&[], &[])
        .unwrap();
    assert_eq!(warnings, ["main.conf:2: 'gopher-enabled' has no effect: Redis has retired it"]);
}

#[test]
fn includes_are_read_in_place_and_in_order_of_name() {
    let files = Files::with("hz 1\nport 1\ninclude *.part\ninclude absent/*\nport 4");
    let files = files.and("b.part", "hz 3\nport 3\nsave 3 3").and("a.part", "hz 2\nsave 2 2");
    assert_eq!(changes(&files.config()), ["port=4", "hz=3", "save=2 2 3 3"]);
}

#[test]
fn flags_override_variables_which_override_the_file() {
    let files = Files::with("port 1\nhz 1\ntimeout 1\nsave 1 1");
    let env = [("SKERRY_PORT", "2"), ("SKERRY_HZ", "2"), ("SKERRY_REQUIREPASS", "a \"b")];
    let (config, _) = files.load(&["--port", "3", "--save", "3", "3"], &env).unwrap();
    assert_eq!(
        changes(&config),
        ["port=3", "timeout=1", "hz=2", "save=3 3", "requirepass=a \\\"b"]
    );
}

#[test]
fn flags_take_each_form_that_redis_server_does() {
    let args = ["--save", "--hz=5", "--timeout 6", "--slaveof", "host 7", "--requirepass", "--x"];
    assert_eq!(
        changes(&load(&args, &[]).unwrap().0),
        ["timeout=6", "hz=5", "save=", "replicaof=host 7", "requirepass=--x"]
    );
    assert_eq!(load(&["--port"], &[]).err().unwrap(), "command line: 'port' needs a value");
}

#[test]
fn odd_arguments_mean_what_they_mean_to_redis_server() {
    for (args, expected) in [
        (&["--save", "\"\""][..], &["save="][..]),
        (&["--save", "''"], &["save="]),
        (&["--save", "\"\"", "--save", "5 5"], &["save=5 5"]),
        (&["--save 1 1", "2", "2"], &["save=1 1 2 2"]),
        (&["--masterauth", "\"\""], &["masterauth=\\\"\\\""]),
        (&["--masterauth", "--help"], &["masterauth=--help"]),
        (&["--masterauth", "-"], &["masterauth=-"]),
        (&["--hz 4\ntimeout 9\n", "--"], &["timeout=9", "hz=4"]),
        (&["--maxmemory", "1", "--maxmemory", "mb"], &[]),
        (&["--replicaof", "'host' 7"], &["replicaof=host 7"]),
        (&["--latency-tracking-info-percentiles"], &["latency-tracking-info-percentiles="]),
    ] {
        assert_eq!(changes(&load(args, &[]).unwrap().0), expected, "{args:?}");
    }
    assert_eq!(changes(&Files::with("save").config()), ["save="]);
    assert_eq!(changes(&Files::with("save 7 7\nsave").config()), ["save=7 7"]);
}

#[test]
fn bundled_modules_are_passed_over_with_a_warning() {
    let (_, warnings) =
        Files::with("loadmodule ./modules/rejson.so\nsearch-timeout 5").load(&[], &[]).unwrap();
    let expected = [
        "main.conf:1: './modules/rejson.so' has no effect: Skerry loads no modules",
        "main.conf:2: 'search-timeout' has no effect: Skerry loads no modules",
    ];
    assert_eq!(warnings, expected);
}

#[test]
fn shards_follow_threads_unless_given() {
    for (args, shards) in [
        (&["--threads", "3"][..], 48),
        (&["--threads", "40"], 64),
        (&["--shards", "5", "--threads", "3"], 5),
    ] {
        assert_eq!(load(args, &[]).unwrap().0.shards, shards);
    }
}

#[test]
fn variables_of_kubernetes_services_are_not_settings() {
    let env = [
        ("SKERRY_PORT", "tcp://10.0.0.1:6379"),
        ("SKERRY_PORT_6379_TCP_PORT", "6379"),
        ("SKERRY_SERVICE_HOST", "10.0.0.1"),
        ("SKERRY_SERVICE_PORT_REDIS", "6379"),
        ("SKERRY_METRICS_PORT", "tcp://10.0.0.2:9121"),
        ("SKERRY_IMAGE_TAG", "1"),
    ];
    let (config, warnings) = load(&[], &env).unwrap();
    assert_eq!(changes(&config), [""; 0]);
    assert_eq!(warnings, ["SKERRY_IMAGE_TAG is ignored: it names no setting"]);
    let error = load(&[], &[("SKERRY_REQUIRE_PASS", "secret")]).err().unwrap();
    assert_eq!(
        error,
        "SKERRY_REQUIRE_PASS: unknown setting 'require-pass'; did you mean 'requirepass'?"
    );
}

#[test]
fn a_password_file_loses_only_its_line_end() {
    let files = Files::with("requirepass-file secret").and("secret", " a b#\r\n");
    let in_folder = |files: &Files| files.load(&["--dir", files.0.path().to_str().unwrap()], &[]);
    let config = in_folder(&files).unwrap().0;
    assert_eq!(config.requirepass.as_deref().unwrap(), b" a b#");
    assert!(!files.rewrite(&config).contains("a b#"));
    assert!(
        in_folder(&files.and("secret", "\n"))
            .err()
            .unwrap()
            .ends_with("secret: the password file is empty")
    );
}

#[test]
fn a_rewrite_changes_only_what_is_no_longer_true() {
    let files = Files::with(
        "# Mine\r\nMaxMemory 75%\r\nslave-priority 5 # low\r\n\r\nsave 9 1\r\nsave 5 5 # busy\r\n",
    );
    let settings =
        [("replica-priority", "7"), ("save", ""), ("requirepass", "a\nport 1"), ("hz", "10")];
    let config = with_settings(files.config(), &settings);
    let expected = "# Mine\r\nMaxMemory 75%\r\nreplica-priority 7 # low\r\n\r\nsave \"\"\r\n# busy\r\n\
        # Generated by CONFIG REWRITE\r\nrequirepass \"a\\nport 1\"\r\n";
    assert_eq!(files.rewrite(&config), expected);
    assert_eq!(changes(&files.config()), changes(&config));
    assert_eq!(files.rewrite(&config), expected);
}

#[test]
fn a_rewrite_wins_over_an_include() {
    let files = Files::with("hz 1\nsave 1 1\ninclude other")
        .and("other", "hz 2\nsave 2 2\nreplicaof host 1");
    let config =
        with_settings(files.config(), &[("hz", "10"), ("save", "3 3"), ("replicaof", "no one")]);
    files.rewrite(&config);
    assert_eq!(changes(&files.config()), ["save=3 3"]);
}

#[test]
fn any_value_survives_a_rewrite() {
    let values = [
        "",
        "0",
        "11",
        "2mb",
        "yes",
        "no",
        "#a #b",
        " it's \"\\ ",
        "KEA",
        "now force",
        "pubsub 1 2 3",
        "host 7",
    ];
    for value in values {
        let files = Files::with("");
        let mut config = files.config();
        for setting in Setting::all().iter().filter(|setting| !setting.name.ends_with("-file")) {
            _ = setting.set(&mut config, value.as_bytes());
        }
        files.rewrite(&config);
        assert_eq!(changes(&files.config()), changes(&config), "{value:?}");
    }
}

#[test]
fn the_sample_file_states_the_defaults_and_its_examples_are_valid() {
    let sample = include_str!("../../config/skerry.conf");
    let (config, warnings) = Files::with(sample).load(&[], &[]).unwrap();
    assert_eq!((changes(&config), warnings), (vec![], vec![]));
    let examples = sample.lines().filter_map(|line| line.strip_prefix("# ")?.split_once(' '));
    for (setting, value) in
        examples.filter_map(|(name, value)| Some((Setting::find(name.as_bytes())?, value)))
    {
        assert_eq!(
            setting.set(&mut Config::default(), value.as_bytes()),
            Ok(()),
            "{}",
            setting.name
        );
    }
}

fn reference_row(setting: &Setting) -> String {
    let names: Vec<_> = setting.names().map(|name| format!("`{name}`")).collect();
    let value = String::from_utf8(setting.get(&Config::default())).unwrap();
    let default = match setting.name.as_str() {
        "threads" | "shards" => "by CPUs".into(),
        "dir" => "`.`".into(),
        _ if value.is_empty() => value,
        _ => format!("`{value}`"),
    };
    let live = match setting.traits {
        traits if traits.contains(Traits::FIXED) => "no",
        traits if traits.contains(Traits::PROTECTED) => "protected",
        _ => "yes",
    };
    format!(
        "| {} | {default} | {} | {live} | {} |\n",
        names.join(", "),
        setting.notation,
        setting.description
    )
}

fn reference() -> String {
    let mut text = String::new();
    let of = |support| {
        Setting::all().iter().filter(|setting| setting.support == support).collect::<Vec<_>>()
    };
    for settings in of(Support::Effective).chunk_by(|one, next| one.topic == next.topic) {
        let head = "| Setting | Default | Values | CONFIG SET | Meaning |\n|---|---|---|---|---|";
        writeln!(text, "\n### {}\n\n{head}", settings[0].topic).unwrap();
        text.extend(settings.iter().map(|setting| reference_row(setting)));
    }
    for (support, title) in
        [(Support::Ignored, "Accepted without effect"), (Support::Refused, "Refused")]
    {
        writeln!(text, "\n### {title}\n\n| Directives | Reason |\n|---|---|").unwrap();
        for settings in of(support).chunk_by(|one, next| one.description == next.description) {
            let names: Vec<_> =
                settings.iter().map(|setting| format!("`{}`", setting.name)).collect();
            writeln!(text, "| {} | {} |", names.join(", "), settings[0].description).unwrap();
        }
    }
    text
}

#[test]
fn the_manual_lists_every_setting() {
    const MARK: &str =
        "<!-- The rest is generated: UPDATE_DOCS=1 cargo test --lib the_manual -->\n";
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("docs/configuration.md");
    let page = fs::read_to_string(&path).unwrap();
    let expected = [page.split_once(MARK).unwrap().0, MARK, &reference()].concat();
    if std::env::var_os("UPDATE_DOCS").is_some() {
        fs::write(&path, &expected).unwrap();
    }
    assert!(
        fs::read_to_string(&path).unwrap() == expected,
        "run this test again with UPDATE_DOCS=1"
    );
}
