//! Encodes replies as RESP2 or RESP3 bytes.

use super::number::DoubleText;
use super::{LazyString, Outgoing, Pending, Protocol, Reply};
use crate::structures::shared::Shared;

/// The size at which a reply that a client can inflate at will is abandoned.
const MAX_GENERATED_BYTES: usize = 512 << 20;
/// Copying a shorter string costs less than a separate part in the write.
const MIN_ATTACHED_BYTES: usize = 8 * 1024;

/// A growing buffer of encoded replies.
#[derive(Debug, Default)]
pub struct RespWriter {
    out: Outgoing,
    may_attach: bool,
    protocol: Protocol,
    abandoned: bool,
    /// How far past [`MAX_GENERATED_BYTES`] the unsent output may grow.
    extra_bytes: usize,
}

impl RespWriter {
    pub fn new(protocol: Protocol) -> Self {
        Self { protocol, ..Self::default() }
    }

    /// A writer that attaches large strings, and so must be read through [`RespWriter::outgoing`].
    pub fn for_socket() -> Self {
        Self { may_attach: true, ..Self::default() }
    }

    #[inline]
    pub fn outgoing(&self) -> &Outgoing {
        &self.out
    }

    /// For adding frames that were encoded elsewhere, and for dropping those that were sent.
    #[inline]
    pub fn outgoing_mut(&mut self) -> &mut Outgoing {
        &mut self.out
    }

    pub fn as_bytes(&self) -> &[u8] {
        assert!(!self.may_attach, "the bytes are the whole reply");
        &self.out.bytes
    }

    pub fn into_bytes(self) -> Vec<u8> {
        assert!(!self.may_attach, "the bytes are the whole reply");
        self.out.bytes
    }

    /// Judges the replies from now on without those before them, and lets them reach `limit_bytes`.
    #[inline]
    pub fn allow_for(&mut self, limit_bytes: u64) {
        let limit_bytes = limit_bytes.min(isize::MAX as u64) as usize;
        self.extra_bytes = self.out.unsent() + limit_bytes.saturating_sub(MAX_GENERATED_BYTES);
    }

    /// Whether a command gave up halfway through a reply, which leaves the stream unusable.
    pub fn is_abandoned(&self) -> bool {
        self.abandoned
    }

    /// A line ends at the first line break, so breaks in the text become spaces.
    fn line(&mut self, kind: u8, text: &[u8]) {
        self.out.bytes.push(kind);
        self.out
            .bytes
            .extend(text.iter().map(|&b| if b == b'\r' || b == b'\n' { b' ' } else { b }));
        self.out.bytes.extend_from_slice(b"\r\n");
    }

    fn either(&mut self, resp2: &[u8], resp3: &[u8]) {
        self.out.bytes.extend_from_slice(if self.is_resp3() { resp3 } else { resp2 });
    }

    fn aggregate(&mut self, resp3_kind: u8, len: usize) {
        let kind = if self.is_resp3() { resp3_kind } else { b'*' };
        put_header(&mut self.out.bytes, kind, len);
    }

    fn is_resp3(&self) -> bool {
        self.protocol == Protocol::Resp3
    }
}

impl Reply for RespWriter {
    fn protocol(&self) -> Protocol {
        self.protocol
    }

    fn switch_protocol(&mut self, protocol: Protocol) {
        self.protocol = protocol;
    }

    fn ok(&mut self) {
        self.out.bytes.extend_from_slice(b"+OK\r\n");
    }

    fn simple(&mut self, text: &[u8]) {
        self.line(b'+', text);
    }

    fn error(&mut self, text: &[u8]) {
        self.line(b'-', text);
    }

    fn integer(&mut self, value: i64) {
        match usize::try_from(value) {
            Ok(value) => put_header(&mut self.out.bytes, b':', value),
            Err(_) => self.line(b':', itoa::Buffer::new().format(value).as_bytes()),
        }
    }

    fn bulk(&mut self, bytes: &[u8]) {
        put_bulk(&mut self.out.bytes, bytes);
    }

    fn shared_bulk(&mut self, string: &Shared<Vec<u8>>) {
        if !self.may_attach || string.len() < MIN_ATTACHED_BYTES {
            return self.bulk(string);
        }
        put_header(&mut self.out.bytes, b'$', string.len());
        self.out.attach(string);
        self.out.bytes.extend_from_slice(b"\r\n");
    }

    fn lazy_bulk(&mut self, string: LazyString) {
        if !self.may_attach || string.len() < MIN_ATTACHED_BYTES {
            return self.bulk(&string.into_bytes());
        }
        put_header(&mut self.out.bytes, b'$', string.len());
        self.out.attach_lazily(string);
        self.out.bytes.extend_from_slice(b"\r\n");
    }

    fn null(&mut self) {
        self.either(b"$-1\r\n", b"_\r\n");
    }

    fn null_array(&mut self) {
        self.either(b"*-1\r\n", b"_\r\n");
    }

    fn double(&mut self, value: f64) {
        let text = DoubleText::new(value);
        if self.is_resp3() { self.line(b',', text.as_bytes()) } else { self.bulk(text.as_bytes()) }
    }

    fn boolean(&mut self, value: bool) {
        if value { self.either(b":1\r\n", b"#t\r\n") } else { self.either(b":0\r\n", b"#f\r\n") }
    }

    fn big_number(&mut self, digits: &[u8]) {
        if self.is_resp3() { self.line(b'(', digits) } else { self.bulk(digits) }
    }

    fn verbatim(&mut self, format: [u8; 3], text: &[u8]) {
        if !self.is_resp3() {
            return self.bulk(text);
        }
        put_header(&mut self.out.bytes, b'=', text.len() + 4);
        for part in [&format[..], b":", text, b"\r\n"] {
            self.out.bytes.extend_from_slice(part);
        }
    }

    fn array(&mut self, len: usize) {
        put_header(&mut self.out.bytes, b'*', len);
    }

    fn set(&mut self, len: usize) {
        self.aggregate(b'~', len);
    }

    fn map(&mut self, len: usize) {
        self.aggregate(b'%', if self.is_resp3() { len } else { len * 2 });
    }

    fn push(&mut self, len: usize) {
        self.aggregate(b'>', len);
    }

    fn begin_array(&mut self) -> Pending {
        // Room for a one-digit length, so that short arrays need no move.
        let start = self.out.bytes.len();
        self.array(0);
        Pending(start + 1)
    }

    fn end_array(&mut self, Pending(digit): Pending, len: usize) {
        self.out.replace_byte(digit, itoa::Buffer::new().format(len).as_bytes());
    }

    fn is_overflowing(&mut self) -> bool {
        self.abandoned |= self.out.unsent() > MAX_GENERATED_BYTES + self.extra_bytes;
        self.abandoned
    }

    #[inline]
    fn pending_bytes(&self) -> usize {
        self.out.unsent()
    }
}

/// Appends a command in the form that clients, logs and replication streams all use.
pub fn encode_request(bytes: &mut Vec<u8>, args: &[impl AsRef<[u8]>]) {
    put_header(bytes, b'*', args.len());
    args.iter().for_each(|arg| put_bulk(bytes, arg.as_ref()));
}

/// How much [`encode_request`] would append.
pub fn request_len(args: &[&[u8]]) -> usize {
    let header_len = |number: usize| number.checked_ilog10().unwrap_or(0) as usize + "$0\r\n".len();
    let bulk_len = |arg: &&[u8]| header_len(arg.len()) + arg.len() + "\r\n".len();
    header_len(args.len()) + args.iter().map(bulk_len).sum::<usize>()
}

#[inline]
pub fn put_bulk(bytes: &mut Vec<u8>, payload: &[u8]) {
    const MAX_FRAMING_BYTES: usize = 25;
    bytes.reserve(payload.len() + MAX_FRAMING_BYTES);
    put_header(bytes, b'$', payload.len());
    bytes.extend_from_slice(payload);
    bytes.extend_from_slice(b"\r\n");
}

/// Nearly every length has one or two digits, and those go out as one fixed-size store.
#[inline(always)]
fn put_header(bytes: &mut Vec<u8>, kind: u8, number: usize) {
    let digit = |value: usize| b'0' + value as u8;
    match number {
        0..10 => bytes.extend_from_slice(&[kind, digit(number), b'\r', b'\n']),
        10..100 => {
            bytes.extend_from_slice(&[kind, digit(number / 10), digit(number % 10), b'\r', b'\n']);
        }
        _ => put_long_header(bytes, kind, number),
    }
}

#[inline(never)]
fn put_long_header(bytes: &mut Vec<u8>, kind: u8, number: usize) {
    bytes.push(kind);
    bytes.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    bytes.extend_from_slice(b"\r\n");
}

#[cfg(test)]
mod tests {
    use super::*;

    fn check(write: impl Fn(&mut dyn Reply), resp2: &str, resp3: &str) {
        for (protocol, expected) in [(Protocol::Resp2, resp2), (Protocol::Resp3, resp3)] {
            let mut out = RespWriter::new(protocol);
            write(&mut out);
            assert_eq!(str::from_utf8(out.as_bytes()).unwrap(), expected.replace('|', "\r\n"));
        }
    }

    #[test]
    fn each_version_gets_its_own_shape() {
        check(|out| out.null(), "$-1|", "_|");
        check(|out| out.double(1.5), "$3|1.5|", ",1.5|");
        check(|out| out.boolean(true), ":1|", "#t|");
        check(|out| out.map(50), "*100|", "%50|");
        check(|out| out.pairs(2), "*4|", "*2|");
        check(|out| out.verbatim(*b"txt", b"hi"), "$2|hi|", "=6|txt:hi|");
    }

    #[test]
    fn a_line_cannot_smuggle_a_second_reply() {
        check(|out| out.error(b"ERR a\r\n+OK"), "-ERR a  +OK|", "-ERR a  +OK|");
    }

    #[test]
    fn a_length_can_come_last() {
        let write = |out: &mut dyn Reply| {
            let array = out.begin_array();
            (0..10).for_each(|_| out.integer(-1));
            out.end_array(array, 10);
        };
        let expected = format!("*10|{}", ":-1|".repeat(10));
        check(write, &expected, &expected);
    }
}
