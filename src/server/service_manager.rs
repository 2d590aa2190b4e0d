//! Telling whoever started the server how far it has got: systemd, Upstart, or the parent that
//! `daemonize` leaves waiting.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::{env, process};

use rustix::process::{Signal, getpid, kill_process, setsid};

use crate::config::{Config, Supervisor};

/// What a daemon writes to its parent once it listens. Anything else is why it could not start.
const STARTED: &str = "\n";

pub enum ServiceManager {
    None,
    Systemd(SocketAddr),
    Upstart,
    /// The server is a daemon. Its parent is waiting for as long as the pipe is there.
    Parent(Option<PipeWriter>),
}

pub enum Launch {
    Serve(ServiceManager),
    /// This is the parent of a daemon, and its work is done.
    Exit,
}

impl ServiceManager {
    /// Finds the manager, or goes into the background. No thread may have been started yet.
    pub fn launch(config: &Config, warnings: &mut Vec<String>) -> Result<Launch, String> {
        let found = Self::find(config.supervised).unwrap_or_else(|cause| {
            warnings.push(format!("'supervised' has no effect: {cause}"));
            Self::None
        });
        match found {
            Self::None if config.daemonize && process::id() == 1 => {
                let reason = "process 1 would take its container with it";
                warnings.push(format!("'daemonize' has no effect: {reason}"));
                Ok(Launch::Serve(found))
            }
            Self::None if config.daemonize => daemonize(),
            // A manager watches the process that it started, so that one has to be the server.
            found => Ok(Launch::Serve(found)),
        }
    }

    pub fn in_charge(config: &Config) -> Supervisor {
        match Self::find(config.supervised) {
            Ok(Self::Systemd(_)) => Supervisor::Systemd,
            Ok(Self::Upstart) => Supervisor::Upstart,
            _ => Supervisor::None,
        }
    }

    fn find(wanted: Supervisor) -> Result<Self, String> {
        let (socket, job) = (env::var_os("NOTIFY_SOCKET"), env::var_os("UPSTART_JOB"));
        match (wanted, socket, job) {
            (Supervisor::Upstart | Supervisor::Auto, _, Some(_)) => Ok(Self::Upstart),
            (Supervisor::Systemd | Supervisor::Auto, Some(name), _) => socket_address(&name)
                .map(Self::Systemd)
                .map_err(|error| format!("NOTIFY_SOCKET is unusable: {error}")),
            (Supervisor::Systemd, None, _) => Err("NOTIFY_SOCKET is not set".into()),
            (Supervisor::Upstart, _, None) => Err("UPSTART_JOB is not set".into()),
            (Supervisor::None | Supervisor::Auto, ..) => Ok(Self::None),
        }
    }

    /// Clients are being accepted, and told LOADING.
    pub fn loading(&mut self) {
        self.tell_systemd("STATUS=Loading the data\n");
        self.tell_parent(STARTED);
    }

    pub fn ready(&mut self) {
        self.tell_systemd("STATUS=Ready to accept connections\nREADY=1\n");
        self.tell_parent(STARTED);
        if matches!(self, Self::Upstart) {
            // Under `expect stop`, this is the sign of readiness. Upstart answers with SIGCONT.
            _ = kill_process(getpid(), Signal::STOP);
        }
    }

    pub fn stopping(&self) {
        self.tell_systemd("STOPPING=1\n");
    }

    pub fn failed(&mut self, cause: &str) {
        if matches!(self, Self::Parent(_)) {
            // A daemon has no standard error.
            tracing::error!("{cause}");
            self.tell_parent(cause);
        }
    }

    fn tell_systemd(&self, state: &str) {
        let Self::Systemd(address) = self else { return };
        let send = |socket: UnixDatagram| socket.send_to_addr(state.as_bytes(), address);
        if let Err(error) = UnixDatagram::unbound().and_then(send) {
            tracing::warn!(%error, "Could not notify systemd");
        }
    }

    fn tell_parent(&mut self, outcome: &str) {
        if let Self::Parent(pipe) = self
            && let Some(mut pipe) = pipe.take()
        {
            _ = pipe.write_all(outcome.as_bytes());
        }
    }
}

/// systemd writes `@` for the NUL that starts a name in Linux's abstract namespace.
fn socket_address(name: &OsStr) -> io::Result<SocketAddr> {
    #[cfg(target_os = "linux")]
    if let Some(name) = name.as_encoded_bytes().strip_prefix(b"@") {
        use std::os::linux::net::SocketAddrExt;
        return SocketAddr::from_abstract_name(name);
    }
    SocketAddr::from_pathname(name)
}

/// Unlike Redis's, the parent stays until the server listens, so that its exit status is true.
fn daemonize() -> Result<Launch, String> {
    let fault = |error: io::Error| format!("cannot daemonize: {error}");
    let (reader, writer) = io::pipe().map_err(fault)?;
    // SAFETY: the process has one thread, so the child inherits no lock that another holds.
    match unsafe { libc::fork() } {
        -1 => Err(fault(io::Error::last_os_error())),
        0 => {
            leave_terminal().map_err(fault)?;
            Ok(Launch::Serve(ServiceManager::Parent(Some(writer))))
        }
        _ => {
            drop(writer);
            await_daemon(reader).map(|()| Launch::Exit)
        }
    }
}

fn leave_terminal() -> io::Result<()> {
    setsid()?;
    let null = File::options().read(true).write(true).open("/dev/null")?;
    for stream in [libc::STDIN_FILENO, libc::STDOUT_FILENO, libc::STDERR_FILENO] {
        // SAFETY: the standard streams stay open, and nothing owns their descriptors.
        if unsafe { libc::dup2(null.as_raw_fd(), stream) } == -1 {
            return Err(io::Error::last_os_error());
        }
    }
    Ok(())
}

fn await_daemon(mut pipe: PipeReader) -> Result<(), String> {
    let mut outcome = String::new();
    _ = pipe.read_to_string(&mut outcome);
    match &*outcome {
        STARTED => Ok(()),
        "" => Err("the server ended while it was starting".into()),
        _ => Err(outcome),
    }
}
