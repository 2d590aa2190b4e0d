//! The server as a process: its names, its arguments, and whoever starts it.

use std::fs;
use std::io::Write;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use rustix::process::{Pid, getegid, getsid, kill_process};

use crate::support::{Client, PATIENCE, Server, Signal, eventually};

fn skerry() -> Command {
    Command::new(env!("CARGO_BIN_EXE_skerry"))
}

/// A stand-in for systemd or syslog, in the server's folder.
struct Mailbox(UnixDatagram);

impl Mailbox {
    fn of(server: &Server) -> Self {
        let socket = UnixDatagram::bind(server.dir().join("mailbox")).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(socket)
    }

    fn await_message(&self, text: &str) -> String {
        let mut buffer = [0; 4096];
        loop {
            let len = self.0.recv(&mut buffer).unwrap();
            let message = String::from_utf8_lossy(&buffer[..len]);
            if message.contains(text) {
                return message.into();
            }
        }
    }
}

/// Ends a process that is nobody's child, however the test ends.
struct Daemon(Pid);

impl Drop for Daemon {
    fn drop(&mut self) {
        _ = kill_process(self.0, Signal::KILL);
    }
}

#[test]
fn the_version_has_the_form_that_the_name_promises() {
    for (name, start) in [
        ("skerry", "skerry 0."),
        ("/usr/bin/redis-server", "Redis server v=7.4.0 sha="),
        ("valkey-server", "Redis server v=7.4.0 sha="),
    ] {
        let output = skerry().arg0(name).arg("--version").output().unwrap();
        assert!(output.stdout.starts_with(start.as_bytes()), "{output:?}");
    }
}

#[test]
fn the_ready_line_has_the_star_that_test_tools_wait_for() {
    assert!(Server::start().log().contains(" * Ready to accept connections on 127.0.0.1:"));
    let json = Server::with_args(&["--log-format", "json"]).log();
    assert!(json.contains(r#""message":"Ready to accept connections on 127.0.0.1:"#));
}

#[test]
fn standard_input_is_read_before_the_flags_wherever_its_dash_stands() {
    for args in [["-", "--dir", "absent"], ["--dir", "absent", "-"]] {
        let mut command = skerry();
        command.args(args).stdin(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        child.stdin.take().unwrap().write_all(b"hz 5\nhz often\n").unwrap();
        let errors = child.wait_with_output().unwrap().stderr;
        assert!(errors.starts_with(b"skerry: standard input:2: hz"), "{args:?}");
    }
}

#[test]
fn a_daemon_listens_by_the_time_its_parent_returns() {
    let mut server = Server::stopped();
    server.spawn(&["--daemonize", "yes", "--pidfile", "pid", "--logfile", "log"]);
    assert!(server.wait().success());
    let read = |name| fs::read_to_string(server.dir().join(name)).unwrap();
    let daemon = Daemon(Pid::from_raw(read("pid").trim().parse().unwrap()).unwrap());
    assert_eq!(getsid(Some(daemon.0)), Ok(daemon.0));
    let log = read("log");
    let port = log.split_once("on 127.0.0.1:").unwrap().1.split([',', '\n']).next().unwrap();

    let output = Server::stopped().fail_to_start(&["--daemonize", "yes", "--port", port]);
    assert!(output.starts_with("skerry: cannot listen on 127.0.0.1:"), "{output}");

    let mut client = Client::connect(port.parse().unwrap());
    assert_eq!(client.info("process_id"), read("pid").trim());
    client.send("SHUTDOWN");
    eventually("the daemon is done", || !server.dir().join("pid").exists());
}

#[test]
fn systemd_hears_when_the_data_has_loaded_and_when_the_server_stops() {
    for mode in ["systemd", "auto"] {
        let mut server = Server::start();
        server.client().check("DEBUG POPULATE 10\nSAVE -> OK");
        let systemd = Mailbox::of(&server);
        let socket = server.dir().join("mailbox");
        server.set_env("NOTIFY_SOCKET", socket.to_str().unwrap());
        server.spawn(&["--supervised", mode, "--daemonize", "yes", "--key-load-delay", "40000"]);
        assert_eq!(systemd.await_message("STATUS="), "STATUS=Loading the data\n");
        systemd.await_message("\nREADY=1\n");
        let port = server.logged_port("Ready to accept connections");
        Client::connect(port).check("DBSIZE -> 10");
        server.signal(Signal::TERM);
        systemd.await_message("STOPPING=1");
        assert!(server.wait().success());
    }
}

#[test]
fn supervision_without_a_supervisor_is_only_a_warning() {
    let log = Server::with_args(&["--supervised", "upstart"]).log();
    assert!(log.contains("'supervised' has no effect: UPSTART_JOB is not set"), "{log}");
}

#[test]
fn syslog_gets_the_log_too() {
    let mut server = Server::stopped();
    let syslog = Mailbox::of(&server);
    let flags = "--syslog-enabled yes --syslog-socket mailbox --syslog-facility local1";
    server.restart_with(&flags.split(' ').collect::<Vec<_>>());
    server.client().check("DEBUG LOG %s%n -> OK");
    let expected = format!("<140>redis[{}]: DEBUG LOG: %s%n", server.pid());
    assert_eq!(syslog.await_message("DEBUG LOG"), expected);
}

#[test]
fn the_unix_socket_is_given_to_its_group() {
    let mut server = Server::stopped();
    // Only root may give a file to a group that it is not in.
    let group = if getegid().is_root() { 4321 } else { getegid().as_raw() };
    server.spawn(&["--unixsocket", "sock", "--unixsocketgroup", &group.to_string()]);
    server.await_log("Ready to accept connections");
    assert_eq!(fs::metadata(server.dir().join("sock")).unwrap().gid(), group);
    let output = server.fail_to_start(&["--unixsocket", "sock", "--unixsocketgroup", "no-such"]);
    assert!(output.contains("cannot give sock to no-such: there is no such group"), "{output}");
}

#[test]
fn the_availability_zone_is_shown_to_clients() {
    let server = Server::with_args(&["--availability-zone", "west-1"]);
    server.client().check(r#"HELLO 2 -> pairs{"availability_zone": "west-1", ...}"#);
}
