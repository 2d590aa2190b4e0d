//! The TLS port.

use std::fs;
use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::version::{TLS12, TLS13};
use tokio_rustls::rustls::{
    ClientConfig, ClientConnection, RootCertStore, StreamOwned, SupportedProtocolVersion,
};

use crate::support::{Client, PATIENCE, Server, eventually};

type Stream = StreamOwned<ClientConnection, TcpStream>;

struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    fn new(name: &str) -> Self {
        let mut params = CertificateParams::default();
        params.distinguished_name.push(DnType::CommonName, name);
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    fn issue(&self) -> (rcgen::Certificate, KeyPair) {
        let (params, key) =
            (CertificateParams::new(["localhost".into()]).unwrap(), KeyPair::generate().unwrap());
        (params.signed_by(&key, &self.0).unwrap(), key)
    }

    fn equip(&self, server: &Server) {
        let (certificate, key) = self.issue();
        for (name, pem) in [
            ("ca.crt", self.0.pem()),
            ("tls.crt", certificate.pem()),
            ("tls.key", key.serialize_pem()),
        ] {
            fs::write(server.dir().join(name), pem).unwrap();
        }
    }
}

struct Secured {
    server: Server,
    authority: Authority,
    port: u16,
}

impl Secured {
    fn start() -> Self {
        let (mut server, authority) = (Server::stopped(), Authority::new("ours"));
        authority.equip(&server);
        let ports = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").unwrap());
        let [plain, port] = ports.map(|listener| listener.local_addr().unwrap().port());
        let files = "--tls-cert-file tls.crt --tls-key-file tls.key --tls-ca-cert-file ca.crt";
        server.restart_with(
            &format!("--port {plain} --tls-port {port} {files}").split(' ').collect::<Vec<_>>(),
        );
        server.await_log("with TLS");
        Self { server, authority, port }
    }

    /// Connects with a certificate from `issuer`, or with none, and sees that commands run.
    fn connect_as(
        &self,
        issuer: Option<&Authority>,
        version: &'static SupportedProtocolVersion,
    ) -> io::Result<Stream> {
        self.connect_showing(issuer.map(Authority::issue), version)
    }

    fn connect_showing(
        &self,
        identity: Option<(rcgen::Certificate, KeyPair)>,
        version: &'static SupportedProtocolVersion,
    ) -> io::Result<Stream> {
        let mut roots = RootCertStore::empty();
        roots.add(self.authority.0.der().clone()).unwrap();
        let builder = ClientConfig::builder_with_provider(Arc::new(provider()));
        let builder =
            builder.with_protocol_versions(&[version]).unwrap().with_root_certificates(roots);
        let config = match identity {
            Some((certificate, key)) => {
                let key = PrivateKeyDer::try_from(key.serialize_der()).unwrap();
                builder.with_client_auth_cert(vec![certificate.der().clone()], key).unwrap()
            }
            None => builder.with_no_client_auth(),
        };
        let socket = TcpStream::connect(("127.0.0.1", self.port))?;
        socket.set_read_timeout(Some(PATIENCE))?;
        let connection =
            ClientConnection::new(config.into(), "localhost".try_into().unwrap()).unwrap();
        let mut stream = StreamOwned::new(connection, socket);
        ping(&mut stream).map(|()| stream)
    }

    fn connect(&self) -> io::Result<Stream> {
        self.connect_as(Some(&self.authority), &TLS13)
    }
}

#[expect(deprecated, reason = "it lacks only post-quantum key exchange")]
fn provider() -> tokio_rustls::rustls::crypto::CryptoProvider {
    tokio_rustls::rustls::crypto::ring::default_provider()
}

fn ping(stream: &mut Stream) -> io::Result<()> {
    let mut reply = [0; 7];
    stream.write_all(b"PING\r\n")?;
    stream.read_exact(&mut reply)?;
    assert_eq!(&reply, b"+PONG\r\n");
    Ok(())
}

#[test]
fn a_large_pipeline_arrives_whole_and_the_connection_ends_cleanly() {
    let secured = Secured::start();
    let (mut stream, mut replies) = (secured.connect().unwrap(), String::new());
    let bulk = format!("$500000\r\n{}\r\n", "v".repeat(500_000));
    let requests =
        format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n{bulk}{}QUIT\r\n", "GET k\r\n".repeat(20));
    stream.write_all(requests.as_bytes()).unwrap();
    stream.read_to_string(&mut replies).unwrap();
    assert!(replies == format!("+OK\r\n{}+OK\r\n", bulk.repeat(20)));
}

#[test]
fn a_connection_moves_to_another_worker() {
    let secured = Secured::start();
    let (mut admin, mut stream) = (secured.server.client(), secured.connect().unwrap());
    crate::balance::set_balancing(&mut admin, true);
    ping(&mut stream).unwrap();
    admin.await_info("connection_moves", 1);
    ping(&mut stream).unwrap();
}

#[test]
fn client_certificates_are_required_optional_or_unasked() {
    let (secured, stranger) = (Secured::start(), Authority::new("theirs"));
    for (mode, admitted) in
        [("yes", [true, false, false]), ("optional", [true, true, false]), ("no", [true; 3])]
    {
        secured.server.client().check(&format!("CONFIG SET tls-auth-clients {mode} -> OK"));
        let issuers = [Some(&secured.authority), None, Some(&stranger)];
        assert_eq!(
            issuers.map(|issuer| secured.connect_as(issuer, &TLS13).is_ok()),
            admitted,
            "{mode}"
        );
    }
}

#[test]
fn an_authority_is_no_peer_if_its_key_is_only_for_certificates() {
    use rcgen::KeyUsagePurpose::{DigitalSignature, KeyCertSign};
    let secured = Secured::start();
    let usages = [vec![], vec![KeyCertSign, DigitalSignature], vec![KeyCertSign]];
    let admitted = usages.map(|usages| {
        let (mut params, key) = (CertificateParams::default(), KeyPair::generate().unwrap());
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.key_usages = usages;
        let certificate = params.signed_by(&key, &secured.authority.0).unwrap();
        secured.connect_showing(Some((certificate, key)), &TLS13).is_ok()
    });
    assert_eq!(admitted, [true, true, false]);
}

#[test]
fn versions_and_cipher_suites_can_be_narrowed() {
    let secured = Secured::start();
    assert!(secured.connect_as(Some(&secured.authority), &TLS12).is_ok());
    secured.server.client().check(
        "CONFIG SET tls-ciphersuites RC4 -> -ERR...RC4 is not available
        CONFIG SET tls-protocols TLSv1.3 tls-ciphersuites TLS_CHACHA20_POLY1305_SHA256 -> OK",
    );
    assert!(secured.connect_as(Some(&secured.authority), &TLS12).is_err());
    let suite = secured.connect().unwrap().conn.negotiated_cipher_suite().unwrap().suite();
    assert_eq!(suite.as_str(), Some("TLS13_CHACHA20_POLY1305_SHA256"));
}

#[test]
fn certificates_are_reloaded_only_when_they_are_sound() {
    let mut secured = Secured::start();
    let (mut admin, mut old_stream) = (secured.server.client(), secured.connect().unwrap());
    fs::write(secured.server.dir().join("tls.key"), KeyPair::generate().unwrap().serialize_pem())
        .unwrap();
    admin.check(
        "CONFIG SET tls-key-file tls.key -> -ERR...cannot use tls-cert-file with tls-key-file...
        CONFIG SET timeout 100 -> OK",
    );
    assert!(secured.connect().is_ok());

    secured.authority = Authority::new("second");
    secured.authority.equip(&secured.server);
    assert!(secured.connect().is_err());
    admin.check("CONFIG SET tls-key-file tls.key tls-auto-reload-interval 1 -> OK");
    assert!(secured.connect().is_ok());

    secured.authority = Authority::new("third");
    secured.authority.equip(&secured.server);
    eventually("the timer reloads the files", || secured.connect().is_ok());
    ping(&mut old_stream).unwrap();
}

#[test]
fn a_key_file_may_hold_blank_lines_and_other_text() {
    let secured = Secured::start();
    let path = secured.server.dir().join("tls.key");
    let key = fs::read_to_string(&path).unwrap();
    for text in [key.replace('\n', "\n\n"), format!("# From -----BEGIN on, it is secret.\n{key}")] {
        fs::write(&path, text).unwrap();
        secured.server.client().check("CONFIG SET tls-key-file tls.key -> OK");
        secured.connect().unwrap();
    }
}

#[test]
fn a_plain_or_silent_client_does_not_get_in_the_way() {
    let secured = Secured::start();
    let _silent = Client::connect(secured.port);
    let mut plain = Client::connect(secured.port);
    plain.send("SET k v");
    _ = plain.socket().read_to_end(&mut Vec::new());
    assert!(secured.connect().is_ok());
    secured.server.client().check("GET k -> nil");
}

#[test]
fn silent_peers_count_against_maxclients() {
    let secured = Secured::start();
    let mut client = secured.server.client();
    client.check("CONFIG SET maxclients 3");
    let _silent = [(); 6].map(|()| TcpStream::connect(("127.0.0.1", secured.port)).unwrap());
    eventually("some are refused", || client.info_number("rejected_connections") >= 4);
    client.check("CLIENT KILL TYPE normal");
    client.await_info("connected_clients", 1);
}

#[test]
fn a_missing_file_stops_start_up() {
    let mut server = Server::stopped();
    Authority::new("ours").equip(&server);
    for (flags, cause) in [
        ("", "tls-replication needs a certificate in tls-ca-cert-file or tls-ca-cert-dir"),
        ("--tls-ca-cert-file tls.key", "cannot use tls.key: it holds no certificate in PEM"),
        (
            "--tls-ca-cert-dir . --tls-cert-file tls.crt --tls-key-file absent",
            "cannot use absent: No such file",
        ),
    ] {
        let flags = format!("--tls-replication yes {flags}");
        let output = server.fail_to_start(&flags.split_whitespace().collect::<Vec<_>>());
        assert!(output.contains(cause), "{output}");
    }
}
