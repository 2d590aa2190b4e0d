//! A fuzz target for each parser. Besides not panicking, each must keep a property of its own.

use std::path::Path;
use std::sync::LazyLock;

use crc::{CRC_64_REDIS, Crc};

use super::Bench;
use crate::cluster;
use crate::config::{Config, Loader, Setting};
use crate::keyspace::{Entry, UsageClock};
use crate::persistence::{FileReader, LogReader, Record, payload};
use crate::protocol::encode_request;
use crate::protocol::request::{Limits, Scan, Scanner};
use crate::structures::glob;
use crate::structures::listpack::Listpack;

type Target = (&'static str, fn(&[u8]));

pub const FUZZ_TARGETS: [Target; 12] = [
    ("request", request),
    ("rdb", rdb),
    ("restore", restore),
    ("aof", aof),
    ("listpack", listpack),
    ("glob", globs),
    ("config", config),
    ("cjson", |data| codec("cjson.decode", "cjson.encode", data)),
    ("cmsgpack", |data| codec("cmsgpack.unpack", "cmsgpack.pack", data)),
    ("struct", structs),
    ("bus", cluster::fuzz::bus),
    ("nodes", cluster::fuzz::nodes_file),
];

static CONFIG: LazyLock<Config> = LazyLock::new(Config::default);
static ENGINE: LazyLock<Bench> = LazyLock::new(|| Bench::new(1, Some(2)).expect("an engine"));

/// The outcome does not depend on how the bytes arrive.
fn request(data: &[u8]) {
    const LIMITS: Limits = Limits { max_bulk_bytes: 1 << 20, authenticated: true };
    let outcome = |step: usize| {
        let (mut scanner, mut args) = (Scanner::default(), Vec::new());
        let prefixes = (0..data.len()).step_by(step).chain([data.len()]).map(|len| &data[..len]);
        let mut scans = prefixes.map(|prefix| scanner.scan(prefix, LIMITS, &mut args));
        (scans.find(|scan| *scan != Ok(Scan::Incomplete)), args)
    };
    assert_eq!(outcome(1), outcome(usize::MAX));
}

/// Whatever loads can be written and loaded again.
fn rdb(mut data: &[u8]) {
    let Ok(mut file) = FileReader::open(&mut data, &CONFIG, UsageClock::new(&CONFIG, 0)) else {
        return;
    };
    while let Ok(Some(record)) = file.read() {
        if let Record::Key { entry, .. } = record {
            round_trip(&entry);
        }
    }
}

fn round_trip(entry: &Entry) {
    let again = payload::restore(&payload::dump(entry, &CONFIG), &CONFIG).expect("a dump restores");
    assert_eq!(again.view().element_count(), entry.view().element_count());
}

/// Whatever is restored can be dumped, read and changed.
fn restore(data: &[u8]) {
    const USES: &[u8] = b"LRANGE k 0 -1\nLINSERT k BEFORE a b\nRPOP k 3\nSADD k 7 a\nSPOP k 2\nHGETALL k\n\
        HSET k a b\nHDEL k a\nZADD k 1 a\nZRANGE k 0 -1 REV\nZPOPMIN k 2\nXINFO STREAM k FULL\nXREVRANGE k + -\n\
        XREADGROUP GROUP g c STREAMS k >\nXAUTOCLAIM k g d 0 0\nXADD k MAXLEN 2 * a b\nPFCOUNT k\nDUMP k\nDEL k\n";
    let mut sealed = [data, &12_u16.to_le_bytes()].concat();
    sealed.extend(Crc::<u64>::new(&CRC_64_REDIS).checksum(&sealed).to_le_bytes());
    let Ok(value) = payload::restore(&sealed, &CONFIG) else { return };
    round_trip(&Entry::new(b"k", value, None));
    let mut requests = Vec::new();
    encode_request(&mut requests, &[&b"RESTORE"[..], b"k", b"0", &sealed]);
    ENGINE.run(0, &[&requests, USES].concat()).expect("a session");
}

/// A log that is cut back to its last whole transaction needs no second cut.
fn aof(data: &[u8]) {
    let whole_bytes = |bytes: &[u8]| {
        let mut log = LogReader::new(bytes, 0);
        while log.advance().ok()?.is_some() {
            assert!(!log.args().is_empty());
        }
        Some(log.whole_bytes() as usize)
    };
    if let Some(len) = whole_bytes(data) {
        assert_eq!(whole_bytes(&data[..len]), Some(len));
    }
}

/// Whatever is accepted reads the same from both ends.
fn listpack(data: &[u8]) {
    let total_bytes = (data.len() as u32 + 4).to_le_bytes();
    let Some(pack) = Listpack::from_bytes([&total_bytes, data].concat()) else { return };
    let forwards: Vec<_> = pack.iter().collect();
    assert!(forwards.len() == pack.len() && pack.iter().rev().eq(forwards.into_iter().rev()));
}

/// A match has the literal ends that the pattern index relies on.
fn globs(data: &[u8]) {
    let (pattern, text) = halves(data);
    if glob::matches(pattern, text) {
        assert!(
            text.starts_with(&glob::literal_prefix(pattern))
                && text.ends_with(&glob::literal_suffix(pattern))
        );
    }
}

/// Each value that a file gives can be set again as CONFIG GET shows it.
fn config(data: &[u8]) {
    // Quotes and escapes can spell `include`, so whatever might is skipped: no file is to be read.
    let may_include = |line: &[u8]| {
        let name =
            line.trim_ascii_start().split(u8::is_ascii_whitespace).next().unwrap_or_default();
        name.to_ascii_lowercase().ends_with(b"include")
            || name.iter().any(|byte| b"\"'".contains(byte))
    };
    let mut loader = Loader::starting_in(Path::new("/"));
    if data.split(|byte| b"\r\n".contains(byte)).any(may_include)
        || loader.read_text(Path::new("fuzz.conf"), data).is_err()
    {
        return;
    }
    for setting in
        Setting::all().iter().filter(|setting| setting.get(&loader.config) != setting.get(&CONFIG))
    {
        assert_eq!(
            setting.set(&mut CONFIG.clone(), &setting.get(&loader.config)),
            Ok(()),
            "{}",
            setting.name
        );
    }
}

/// What was decoded, and can be encoded, decodes again. As in Redis, the exception is a key that
/// lay so deep that it was packed as nil.
fn codec(decode: &str, encode: &str, data: &[u8]) {
    let script = format!(
        "local ok, value = pcall({decode}, ARGV[1])
         if ok then ok, value = pcall({encode}, value) end
         if not ok then return 1 end
         ok, value = pcall({decode}, value)
         return (ok or value:find('table index is nil')) and 1"
    );
    expect_one(&script, &[data]);
}

fn structs(data: &[u8]) {
    let script = "pcall(struct.size, ARGV[1])
                  pcall(function() struct.pack(ARGV[1], struct.unpack(ARGV[1], ARGV[2])) end)
                  return 1";
    expect_one(script, &<[&[u8]; 2]>::from(halves(data)));
}

fn expect_one(script: &str, args: &[&[u8]]) {
    let mut request = Vec::new();
    encode_request(&mut request, &[&[b"EVAL", script.as_bytes(), b"0"], args].concat());
    assert_eq!(ENGINE.run(0, &request).expect("a session"), b":1\r\n".len());
}

/// What comes before the first line break, and what comes after it.
fn halves(data: &[u8]) -> (&[u8], &[u8]) {
    memchr::memchr(b'\n', data).map_or((data, &[]), |at| (&data[..at], &data[at + 1..]))
}
