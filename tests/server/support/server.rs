//! A server process with a folder of its own. Both go when the [`Server`] is dropped.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};
use tempfile::{NamedTempFile, TempDir};

use super::{Client, eventually};

const READY: &str = "Ready to accept connections";

pub struct Server {
    child: Option<Child>,
    args: Vec<String>,
    env: Vec<(String, String)>,
    port: u16,
    dir: TempDir,
    /// Standard output and standard error of the latest run. It is not in `dir`, which tests list.
    log: NamedTempFile,
}

impl Server {
    #[track_caller]
    pub fn start() -> Server {
        Server::with_args(&[])
    }

    /// Starts a server whose `args` replace the harness's defaults. A config file goes first.
    #[track_caller]
    pub fn with_args(args: &[&str]) -> Server {
        let mut server = Server::stopped();
        server.restart_with(args);
        server
    }

    /// A server that has yet to run, so that a test can put files in its folder first.
    pub fn stopped() -> Server {
        let (dir, log) = (TempDir::new().unwrap(), NamedTempFile::new().unwrap());
        Server { child: None, args: Vec::new(), env: Vec::new(), port: 0, dir, log }
    }

    /// Sets an environment variable for later runs.
    pub fn set_env(&mut self, name: &str, value: &str) {
        self.env.push((name.into(), value.into()));
    }

    /// Kills the process if it still runs, and starts another in the same folder, on a new port.
    #[track_caller]
    pub fn restart(&mut self) {
        self.launch();
        self.await_ready();
    }

    #[track_caller]
    pub fn restart_with(&mut self, args: &[&str]) {
        self.spawn(args);
        self.await_ready();
    }

    /// Like [`Server::restart_with`], without waiting until the server is ready.
    pub fn spawn(&mut self, args: &[&str]) {
        self.args = args.iter().map(ToString::to_string).collect();
        self.launch();
    }

    /// Runs a server that must refuse to start, and returns what it printed.
    #[track_caller]
    pub fn fail_to_start(&mut self, args: &[&str]) -> String {
        self.spawn(args);
        assert!(!self.wait().success(), "the server exited with success");
        self.log()
    }

    fn launch(&mut self) {
        self.kill();
        let peer = std::env::var("TEST_SERVER").ok();
        let mut defaults = vec![("--save", ""), ("--enable-debug-command", "yes")];
        defaults.push(("--dir", self.dir.path().to_str().unwrap()));
        // To Redis, port 0 means no TCP at all.
        self.port = if peer.is_some() { free_port() } else { 0 };
        let port = self.port.to_string();
        defaults.push(("--port", &port));
        // Without balancing, even a light load runs on every worker at once.
        match peer {
            Some(_) => defaults.push(("--bind", "127.0.0.1")),
            None => defaults.extend([
                ("--threads", "2"),
                ("--shards", "4"),
                ("--balance-connections", "no"),
            ]),
        }
        defaults.retain(|(flag, _)| !self.args.iter().any(|arg| arg == flag));

        let log = File::create(self.log.path()).unwrap();
        let child = Command::new(peer.as_deref().unwrap_or(env!("CARGO_BIN_EXE_skerry")))
            .args(&self.args)
            .args(defaults.into_iter().flat_map(<[&str; 2]>::from))
            .envs(self.env.iter().cloned())
            .current_dir(self.dir.path())
            .stdin(Stdio::null())
            .stdout(log.try_clone().unwrap())
            .stderr(log)
            .spawn();
        self.child = Some(child.expect("the server binary runs"));
    }

    #[track_caller]
    fn await_ready(&mut self) {
        self.await_log(READY);
        if self.port == 0 {
            self.port = self.logged_port(READY);
        }
    }

    /// Waits for a whole log line that contains `text`, and returns what follows the text.
    #[track_caller]
    pub fn await_log(&mut self, text: &str) -> String {
        let mut found = None;
        eventually(&format!("the log says {text:?}"), || {
            let exited = self.exit_status();
            found = self
                .log()
                .split_once(text)
                .and_then(|(_, rest)| rest.split_once('\n').map(|(line, _)| line.to_owned()));
            assert!(found.is_some() || exited.is_none(), "the server exited before {text:?}");
            found.is_some()
        });
        found.unwrap()
    }

    /// The port of the loopback address that follows `text` in the log.
    #[track_caller]
    pub fn logged_port(&self, text: &str) -> u16 {
        let log = self.log();
        let (_, rest) =
            log.split_once(text).unwrap_or_else(|| panic!("{text:?} is not in the log"));
        let (_, port) = rest.split_once(':').expect("an address");
        port.split(|c: char| !c.is_ascii_digit()).next().unwrap().parse().expect("a port")
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::connect(self.port)
    }

    #[track_caller]
    pub fn client_resp3(&self) -> Client {
        let mut client = self.client();
        client.check("HELLO 3");
        client
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    /// The port that `--metrics-port 0` chose.
    #[track_caller]
    pub fn metrics_port(&self) -> u16 {
        self.logged_port("Serving metrics on")
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap()).into_owned()
    }

    pub fn pid(&self) -> u32 {
        self.child.as_ref().expect("a server that was started").id()
    }

    pub fn signal(&self, signal: Signal) {
        let pid = Pid::from_raw(self.pid().cast_signed()).unwrap();
        kill_process(pid, signal).expect("the server takes the signal");
    }

    /// Waits for the process to exit by itself.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        eventually("the server exits", || self.exit_status().is_some());
        self.exit_status().unwrap()
    }

    /// Ends the process with SIGKILL, as a crash would.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().and_then(|()| child.wait()).expect("the server can be killed");
        }
    }

    fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.as_mut().expect("a server that was started").try_wait().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("--- log of the server on port {} ---\n{log}", self.port);
        } else {
            assert!(!log.contains("panicked at"), "the server panicked:\n{log}");
        }
    }
}

fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}
