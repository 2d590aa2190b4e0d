"""The certificates, keys and cipher lists that people make with OpenSSL, and those that must fail."""

import base64
import shlex
import socket
import ssl
import subprocess
from collections.abc import Callable
from pathlib import Path

import pytest

from support import Kind, Lab, Server, eventually, free_port
from support.resp import PATIENCE_S

TLS_1_2, TLS_1_3 = ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3
KEYS = {name: f"ec -pkeyopt ec_paramgen_curve:{name}" for name in ("P-256", "P-384", "P-521")}
KEYS |= {"RSA": "rsa:2048", "Ed25519": "ed25519"}


class Pki:
    """A folder of NAME.crt and NAME.key, in which servers run."""

    def __init__(self, lab: Lab) -> None:
        self._lab, self.dir = lab, lab.folder()

    def openssl(self, arguments: str) -> None:
        subprocess.run(["openssl", *shlex.split(arguments)], cwd=self.dir, check=True, capture_output=True)

    def self_signed(self, name: str, key: str = "P-256", options: str = "") -> None:
        files = f"-keyout {name}.key -out {name}.crt"
        self.openssl(f"req -x509 -newkey {KEYS[key]} -noenc -subj /CN={name} {files} {options}")

    def issue(
        self, name: str, by: str = "ca", key: str = "P-256", options: str = "", extensions: str = ""
    ) -> None:
        """Without extensions, the certificate is of version 1."""
        self.openssl(f"req -newkey {KEYS[key]} -noenc -subj /CN={name} -keyout {name}.key -out {name}.csr")
        if extensions:
            (self.dir / "extensions").write_text(extensions)
            options += " -extfile extensions"
        self.openssl(f"x509 -req -in {name}.csr -CA {by}.crt -CAkey {by}.key -out {name}.crt {options}")

    def append_issuer(self, name: str, issuer: str) -> None:
        with (self.dir / f"{name}.crt").open("a") as chain:
            chain.write((self.dir / f"{issuer}.crt").read_text())

    def start(self, name: str, *args: str | int, trusted: str = "ca", kind: Kind = Kind.SKERRY) -> "Node":
        files = {"cert": f"{name}.crt", "key": f"{name}.key", "ca-cert": f"{trusted}.crt"}
        flags: list[str | Path] = []
        for setting, file in files.items():
            flags += [f"--tls-{setting}-file", self.dir / file]
        port = free_port()
        server = self._lab.start(kind, "--port", free_port(), "--tls-port", port, *flags, *args)
        return Node(self, server, port, trusted)


class Node:
    def __init__(self, pki: Pki, server: Server, port: int, trusted: str) -> None:
        self._pki, self.server, self.port, self._trusted = pki, server, port, trusted

    def connect(
        self, name: str, version: ssl.TLSVersion = TLS_1_3, ciphers: str = "DEFAULT"
    ) -> ssl.SSLSocket:
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.maximum_version = False, version
        context.options &= ~ssl.OP_IGNORE_UNEXPECTED_EOF
        context.set_ciphers(ciphers)
        context.load_verify_locations(self._pki.dir / f"{self._trusted}.crt")
        context.load_cert_chain(self._pki.dir / f"{name}.crt", self._pki.dir / f"{name}.key", "secret")
        plain = socket.create_connection(("127.0.0.1", self.port), PATIENCE_S)
        secured = context.wrap_socket(plain, suppress_ragged_eofs=False)
        secured.sendall(b"PING\r\n")
        assert secured.recv(7) == b"+PONG\r\n"
        return secured

    def admits(self, name: str) -> list[bool]:
        """Under TLS 1.2, and under 1.3."""
        verdicts = []
        for version in (TLS_1_2, TLS_1_3):
            try:
                self.connect(name, version).close()
                verdicts.append(True)
            except (ssl.SSLError, ConnectionError):
                verdicts.append(False)
        return verdicts

    def follow(self, primary: "Node") -> None:
        self.server.call("CONFIG", "SET", "tls-replication", "yes")
        self.server.call("REPLICAOF", "127.0.0.1", primary.port)

    def await_link(self) -> None:
        eventually("the link is up", lambda: self.server.info()["master_link_status"] == "up")


@pytest.fixture
def pki(lab: Lab) -> Pki:
    return Pki(lab)


@pytest.mark.parametrize(
    ("key", "digest"),
    [*((key, "") for key in KEYS), ("P-256", "-sha512"), ("P-384", "-sha512"), ("P-521", "-sha384")],
)
def test_version_1_certificates_for_each_kind_of_key(pki: Pki, key: str, digest: str) -> None:
    pki.self_signed("ca", key)
    pki.issue("node", key=key, options=digest)
    node = pki.start("node")
    assert node.admits("node") == [True, True]
    node.follow(
        pki.start("node", "--tls-protocols", "TLSv1.2", "--repl-diskless-sync-delay", 0, kind=Kind.REDIS)
    )
    node.await_link()


def test_one_self_signed_certificate_is_authority_server_client_and_replica(pki: Pki) -> None:
    pki.self_signed("ca", "RSA")
    primary, replica = pki.start("ca"), pki.start("ca")
    assert primary.admits("ca") == [True, True]
    replica.follow(primary)
    replica.await_link()


def tampered(pki: Pki) -> None:
    pki.issue("peer")
    path = pki.dir / "peer.crt"
    der = ssl.PEM_cert_to_DER_cert(path.read_text()).replace(b"peer", b"root")
    path.write_text(
        f"-----BEGIN CERTIFICATE-----\n{base64.encodebytes(der).decode()}-----END CERTIFICATE-----\n"
    )


def from_an_impostor(pki: Pki) -> None:
    pki.self_signed("impostor", options="-subj /CN=ca")
    pki.issue("peer", by="impostor")
    pki.append_issuer("peer", "impostor")


def through(extensions: str) -> Callable[[Pki], None]:
    def make(pki: Pki) -> None:
        pki.issue("middle", extensions=extensions)
        pki.issue("peer", by="middle")
        pki.append_issuer("peer", "middle")

    return make


AUTHORITY = "basicConstraints=critical,CA:TRUE"
PEERS: dict[str, tuple[bool, Callable[[Pki], None]]] = {
    "through an intermediate": (True, through(AUTHORITY)),
    "marked as an authority": (True, lambda pki: pki.issue("peer", extensions=AUTHORITY)),
    "expired": (False, lambda pki: pki.issue("peer", options="-days -1")),
    "an expired authority": (False, lambda pki: pki.issue("peer", options="-days -1", extensions=AUTHORITY)),
    "for mail": (
        False,
        lambda pki: pki.issue("peer", extensions=f"{AUTHORITY}\nextendedKeyUsage=emailProtection"),
    ),
    "an unknown critical extension": (
        False,
        lambda pki: pki.issue("peer", extensions="1.2.3=critical,ASN1:NULL"),
    ),
    "self-signed in the authority's name": (
        False,
        lambda pki: pki.self_signed("peer", options="-subj /CN=ca"),
    ),
    "from an impostor": (False, from_an_impostor),
    "tampered": (False, tampered),
    "through version 1": (False, through("")),
    "through a leaf": (False, through("basicConstraints=CA:FALSE")),
}


@pytest.mark.parametrize("peer", PEERS)
def test_a_peer_is_judged_as_redis_judges_it(pki: Pki, peer: str) -> None:
    is_sound, make = PEERS[peer]
    pki.self_signed("ca")
    pki.issue("node")
    make(pki)
    node = pki.start("node")
    assert node.admits("peer") == pki.start("node", kind=Kind.REDIS).admits("peer") == [is_sound] * 2
    node.follow(pki.start("peer"))
    if is_sound:
        node.await_link()
    else:
        node.server.process.await_log("(?i)(primary|sync|master).*invalid peer certificate")


@pytest.mark.parametrize(
    ("key", "conversion"),
    [
        ("RSA", "pkey -aes256"),
        ("RSA", "rsa -traditional -aes256"),
        ("P-256", "ec -des3"),
        ("P-521", "ec -aes128"),
        ("P-256", "pkcs8 -topk8 -v2 des3 -v2prf hmacWithSHA1"),
    ],
)
def test_an_encrypted_key(pki: Pki, key: str, conversion: str) -> None:
    pki.self_signed("ca", key)
    pki.openssl(f"{conversion} -in ca.key -out locked.key -passout pass:secret")
    (pki.dir / "locked.key").replace(pki.dir / "ca.key")
    node = pki.start("ca", "--tls-key-file-pass", "secret")
    for password in ("", "wrong"):
        [reply] = node.server.connect().pipeline([("CONFIG", "SET", "tls-key-file-pass", password)])
        assert "cannot use" in str(reply)
    assert node.admits("ca") == [True, True]


@pytest.mark.parametrize(
    "ciphers",
    [
        "DEFAULT:!MEDIUM",
        "HIGH:!aNULL:!AES256:!CHACHA20",
        "EECDH+CHACHA20:EECDH+AESGCM",
        "ECDHE-ECDSA-AES128-GCM-SHA256:ECDHE-RSA-AES128-GCM-SHA256:DHE-RSA-AES256-SHA",
        "ECDHE+AESGCM,+AES256 -aECDSA",
        "ECDHE+AES128+AESGCM:ECDHE+AESGCM:@STRENGTH",
    ],
)
def test_a_cipher_list_chooses_what_it_chooses_in_redis(pki: Pki, ciphers: str) -> None:
    pki.self_signed("ca", "RSA")
    flags = ["--tls-ciphers", ciphers, "--tls-prefer-server-ciphers", "yes"]
    nodes = [pki.start("ca", *flags, kind=kind) for kind in (Kind.SKERRY, Kind.REDIS)]
    ours, theirs = (node.connect("ca", TLS_1_2).cipher() for node in nodes)
    assert ours == theirs


def test_a_list_of_old_ciphers_leaves_only_tls_1_3(pki: Pki) -> None:
    pki.self_signed("ca")
    node = pki.start("ca", "--tls-ciphers", "AES256-SHA")
    node.server.process.await_log("TLS 1.2 is off")
    assert node.admits("ca") == [False, True]


@pytest.mark.parametrize("ending", ["QUIT", "*x", "kill", "timeout", "shutdown"])
def test_every_close_is_notified(pki: Pki, ending: str) -> None:
    pki.self_signed("ca")
    node = pki.start("ca")
    client = node.connect("ca")
    match ending:
        case "kill":
            node.server.call("CLIENT", "KILL", "TYPE", "normal")
        case "timeout":
            node.server.call("CONFIG", "SET", "timeout", 1)
        case "shutdown":
            node.server.stop()
        case line:
            client.sendall(f"{line}\r\n".encode())
    # An end without the alert raises an error.
    replies = b"".join(iter(lambda: client.recv(100), b""))
    assert replies[:3] == {"QUIT": b"+OK", "*x": b"-ER"}.get(ending, b"")


def test_migrate_follows_tls_cluster(pki: Pki) -> None:
    pki.self_signed("ca")
    source = pki.start("ca", "--tls-cluster", "yes", "--rdb-version", 10, "--rdbcompression", "no")
    target, value = pki.start("ca", kind=Kind.REDIS), b"v" * 500_000
    source.server.call("SET", "k", value)
    source.server.call("MIGRATE", "127.0.0.1", target.port, "k", 0, 60_000)
    assert target.server.call("GET", "k") == value
