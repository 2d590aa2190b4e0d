//! MIGRATE, which hands keys to another server.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpStream, ToSocketAddrs};
use std::time::Duration;

use super::payload;
use crate::engine::kit::*;
use crate::engine::{self, Positions};
use crate::keyspace::Entry;
use crate::protocol::encode_request;

pub const FAMILY: Family = Family { group: "generic", categories: Categories::KEYSPACE, commands };

const KEY_BESIDE_KEYS: Error = Error::fixed(
    "ERR When using MIGRATE KEYS option, the key argument must be set to the empty string",
);
const CANNOT_CONNECT: Error = Error::fixed("IOERR error or timeout connecting to the client");
const CANNOT_WRITE: Error = Error::fixed("IOERR error or timeout writing to target instance");
const CANNOT_READ: Error = Error::fixed("IOERR error or timeout reading to target instance");

const FIRST_MIGRATE_OPTION: usize = 6;
const DEFAULT_TIMEOUT_MS: u64 = 1000;
const MAX_REPLY_BYTES: u64 = 4096;

#[rustfmt::skip]
fn commands() -> Vec<Spec> {
    vec![
        Spec::new("migrate", migrate).arity(-6).flags(Flags::WRITE | Flags::IRREVERSIBLE).keys(Search::Parsed(migrated_keys), Access::POP).categories(Categories::DANGEROUS).secrets(is_credential)
            .doc("2.6.0", "host port key destination-db timeout [COPY] [REPLACE] [AUTH password | AUTH2 username password] [KEYS key [key ...]]", "Moves keys to another server."),
    ]
}

#[derive(Default)]
struct MigrateOptions {
    copies: bool,
    replaces: bool,
    /// Where the arguments of AUTH or AUTH2 are.
    credentials: std::ops::Range<usize>,
    first_listed_key: Option<usize>,
}

impl MigrateOptions {
    fn parse(args: Args) -> Result<Self> {
        let (mut parsed, mut options) =
            (Self::default(), Options::new(&args[FIRST_MIGRATE_OPTION..]));
        while let Some(keyword) = options.keyword() {
            let next = args.len() - options.rest().len();
            match &*keyword {
                b"COPY" => parsed.copies = true,
                b"REPLACE" => parsed.replaces = true,
                b"AUTH" => parsed.credentials = options.value().map(|_| next..next + 1)?,
                b"AUTH2" => {
                    parsed.credentials =
                        options.value().and(options.value()).map(|_| next..next + 2)?;
                }
                b"KEYS" if args[3].is_empty() => {
                    return Ok(Self { first_listed_key: Some(next), ..parsed });
                }
                b"KEYS" => return Err(KEY_BESIDE_KEYS),
                _ => return Err(Error::SYNTAX),
            }
        }
        Ok(parsed)
    }
}

fn migrated_keys(args: Args) -> Positions {
    let first_listed = MigrateOptions::parse(args).ok().and_then(|parsed| parsed.first_listed_key);
    Positions::of(first_listed.map_or(3..4, |first| first..args.len()))
}

/// Errs on the side of hiding, since the options may not parse.
fn is_credential(args: Args, at: usize) -> bool {
    let follows = |back: usize, keyword: &[u8]| {
        at >= FIRST_MIGRATE_OPTION + back && args[at - back].eq_ignore_ascii_case(keyword)
    };
    follows(1, b"AUTH") || follows(1, b"AUTH2") || follows(2, b"AUTH2")
}

/// Holds the keys' shards until the target has answered, so no client sees a key in both places.
fn migrate(ctx: &mut Ctx, args: Args, out: &mut dyn Reply) -> Result {
    let options = MigrateOptions::parse(args)?;
    let timeout_ms = u64::try_from(args::integer(args[5])?).ok().filter(|&ms| ms > 0);
    args::integer(args[4])?;
    if ctx.is_replaying() {
        return Err(Error::other("only a client may ask for this"));
    }
    let mut entries: Vec<Entry> = Vec::new();
    entries.extend(migrated_keys(args).filter_map(|at| ctx.entry(args[at]).cloned()));
    if entries.is_empty() {
        out.simple(b"NOKEY");
        return Ok(());
    }

    engine::release_worker();
    let timeout = Duration::from_millis(timeout_ms.unwrap_or(DEFAULT_TIMEOUT_MS));
    let mut target = Target::connect(args[1], args[2], timeout).or(Err(CANNOT_CONNECT))?;
    if !options.credentials.is_empty() {
        target.send(&[&[&b"AUTH"[..]], &args[options.credentials]].concat())?;
        target.receive()??;
    }
    target.send(&[b"SELECT", args[4]])?;
    target.receive()??;

    let mut outcome = Ok(());
    for batch in entries.chunks(Target::MAX_UNANSWERED) {
        batch.iter().try_for_each(|entry| target.restore(ctx, entry, options.replaces))?;
        for entry in batch {
            let answer = target.receive()?;
            if answer.is_ok() && !options.copies && ctx.delete(entry.key(), Event::DEL) {
                ctx.journal_as(&[b"DEL", entry.key()]);
            }
            outcome = outcome.and(answer);
        }
    }
    outcome.map(|()| out.ok())
}

/// The connection of one MIGRATE.
struct Target(BufReader<TcpStream>);

impl Target {
    /// So few answers always fit in the socket's buffers while the requests are being sent.
    const MAX_UNANSWERED: usize = 256;

    fn connect(host: &[u8], port: &[u8], timeout: Duration) -> io::Result<Self> {
        let port: u16 = String::from_utf8_lossy(port).parse().map_err(io::Error::other)?;
        let socket = (&*String::from_utf8_lossy(host), port)
            .to_socket_addrs()?
            .find_map(|address| TcpStream::connect_timeout(&address, timeout).ok())
            .ok_or(io::ErrorKind::NotConnected)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(timeout))?;
        socket.set_write_timeout(Some(timeout))?;
        Ok(Self(BufReader::new(socket)))
    }

    fn restore(&mut self, ctx: &Ctx, entry: &Entry, replaces: bool) -> Result {
        // The time left, rather than the deadline, since the target has another clock.
        let left_ms =
            entry.expires_at_ms().map_or(0, |at_ms| at_ms.saturating_sub(ctx.now_ms()).max(1));
        let (left_ms, value) = (left_ms.to_string(), payload::dump(entry, ctx.config()));
        let words = [b"RESTORE", entry.key(), left_ms.as_bytes(), &value, b"REPLACE"];
        self.send(&words[..words.len() - usize::from(!replaces)])
    }

    fn send(&mut self, args: Args) -> Result {
        let mut request = Vec::new();
        encode_request(&mut request, args);
        self.0.get_mut().write_all(&request).or(Err(CANNOT_WRITE))
    }

    /// The outer error is the connection's, and the inner one the target's.
    fn receive(&mut self) -> Result<Result> {
        let mut line = Vec::new();
        (&mut self.0).take(MAX_REPLY_BYTES).read_until(b'\n', &mut line).or(Err(CANNOT_READ))?;
        match line.strip_suffix(b"\r\n") {
            Some(b"+OK") => Ok(Ok(())),
            Some([b'-', text @ ..]) => {
                Ok(Err(Error::quoting("ERR Target instance replied with error: ", text, "")))
            }
            _ => Err(CANNOT_READ),
        }
    }
}
