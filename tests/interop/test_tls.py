"""TLS with OpenSSL's certificates, and with the clients and servers that use OpenSSL."""

import subprocess
from pathlib import Path

import pytest

from support import Kind, Lab, Server, eventually, free_port


def issue(folder: Path, name: str, *options: str) -> None:
    request = ["openssl", "req", "-x509", "-newkey", "rsa:2048", "-noenc", "-subj", f"/CN={name}"]
    files = ["-keyout", f"{name}.key", "-out", f"{name}.crt"]
    subprocess.run([*request, *files, *options], cwd=folder, check=True, capture_output=True)


def new_authority(lab: Lab) -> Path:
    """A folder with an authority's certificate, and one that it signed."""
    folder = lab.folder()
    issue(folder, "ca")
    signed = ["-CA", "ca.crt", "-CAkey", "ca.key"]
    issue(folder, "node", *signed, "-addext", "basicConstraints=critical,CA:FALSE")
    return folder


def settings(own: Path, trusted: Path) -> list[str | Path]:
    identity = ["--tls-cert-file", own / "node.crt", "--tls-key-file", own / "node.key"]
    return [*identity, "--tls-ca-cert-file", trusted / "ca.crt"]


def start_with_tls(lab: Lab, kind: Kind, port: int, *args: str | Path) -> Server:
    """A server with a plain port too, for the test to look through."""
    return lab.start(kind, "--port", free_port(), "--tls-port", port, *args)


def test_redis_cli(lab: Lab) -> None:
    pki, port = new_authority(lab), free_port()
    lab.start(Kind.SKERRY, "--tls-port", port, *settings(pki, pki))

    def cli(*args: str, stdin: str = "") -> subprocess.CompletedProcess[str]:
        command = ["redis-cli", "-p", str(port), "--tls", "--cacert", "ca.crt", *args]
        return subprocess.run(command, cwd=pki, input=stdin, capture_output=True, text=True)

    identity, value = ("--cert", "node.crt", "--key", "node.key"), "v" * 3_000_000
    assert cli(*identity, "-x", "SET", "k", stdin=value).stdout == "OK\n"
    assert cli(*identity, "GET", "k").stdout == value + "\n"
    assert cli("GET", "k").returncode != 0


@pytest.mark.parametrize(
    ("primary_kind", "replica_kind"),
    [(Kind.SKERRY, Kind.SKERRY), (Kind.REDIS, Kind.SKERRY), (Kind.SKERRY, Kind.REDIS)],
)
def test_replication(lab: Lab, primary_kind: Kind, replica_kind: Kind) -> None:
    pki, port = new_authority(lab), free_port()
    format_ = ["--rdb-version", "10"] if primary_kind is Kind.SKERRY else []
    primary = start_with_tls(lab, primary_kind, port, *settings(pki, pki), *format_)
    primary.call("SET", "before", 1)
    follow = ["--tls-replication", "yes", "--replicaof", "127.0.0.1", str(port)]
    replica = lab.start(replica_kind, *follow, *settings(pki, pki))
    eventually("the link is up", lambda: replica.info()["master_link_status"] == "up")
    primary.call("SET", "after", 2)
    eventually("both keys arrive", lambda: replica.call("MGET", "before", "after") == [b"1", b"2"])


def test_a_replica_refuses_a_primary_from_another_authority(lab: Lab) -> None:
    ours, theirs, port = new_authority(lab), new_authority(lab), free_port()
    start_with_tls(lab, Kind.SKERRY, port, *settings(theirs, ours)).call("SET", "k", 1)
    follow = ["--tls-replication", "yes", "--replicaof", "127.0.0.1", str(port)]
    replica = lab.start(Kind.SKERRY, *follow, *settings(ours, ours))
    replica.process.await_log("invalid peer certificate")
    assert replica.call("DBSIZE") == 0
