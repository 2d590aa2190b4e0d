//! Log lines as datagrams to the local syslog, in the form that the C library sends.

use std::io::{self, Write};
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;

use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

use crate::config::{Config, SyslogFacility};

pub struct Syslog {
    /// It is not connected, so a restarted syslog is found again.
    socket: UnixDatagram,
    path: PathBuf,
    facility: i32,
    tag: String,
}

impl Syslog {
    pub fn new(config: &Config) -> Result<Self, String> {
        // A stalled syslog loses lines, and does not stall the server.
        let socket = UnixDatagram::unbound()
            .and_then(|socket| socket.set_nonblocking(true).map(|()| socket))
            .map_err(|error| format!("cannot open a socket for syslog: {error}"))?;
        let facility = match config.syslog_facility {
            SyslogFacility::User => libc::LOG_USER,
            SyslogFacility::Daemon => libc::LOG_DAEMON,
            local => libc::LOG_LOCAL0 + ((local as i32 - SyslogFacility::Local0 as i32) << 3),
        };
        let tag = format!("{}[{}]", config.syslog_ident, std::process::id());
        Ok(Self { socket, path: config.dir.join(&config.syslog_socket), facility, tag })
    }
}

impl<'a> MakeWriter<'a> for Syslog {
    type Writer = Line<'a>;

    fn make_writer(&'a self) -> Line<'a> {
        Line { syslog: self, severity: libc::LOG_NOTICE }
    }

    fn make_writer_for(&'a self, event: &Metadata) -> Line<'a> {
        let severity = match *event.level() {
            Level::TRACE => libc::LOG_DEBUG,
            Level::DEBUG => libc::LOG_INFO,
            Level::INFO => libc::LOG_NOTICE,
            _ => libc::LOG_WARNING,
        };
        Line { syslog: self, severity }
    }
}

pub struct Line<'a> {
    syslog: &'a Syslog,
    severity: i32,
}

impl Write for Line<'_> {
    /// The formatter writes each event in one piece.
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        let Syslog { socket, path, facility, tag } = self.syslog;
        let head = format!("<{}>{tag}: ", facility | self.severity);
        _ = socket.send_to(&[head.as_bytes(), text.trim_ascii()].concat(), path);
        Ok(text.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
