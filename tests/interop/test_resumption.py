"""Positions in files, and synchronous replication, across kinds of server."""

import signal

import pytest

from support import Error, Kind, Lab, Server, eventually

PEERS = [Kind.REDIS, Kind.REDIS_8, Kind.VALKEY]
# Every peer reads version 10, and none need wait for other replicas.
OPTIONS = {Kind.SKERRY: ["--rdb-version", 10]} | {kind: ["--repl-diskless-sync-delay", 0] for kind in PEERS}
SWAPS = [pair for peer in PEERS for pair in [(peer, Kind.SKERRY), (Kind.SKERRY, peer)]]


def replica_of(lab: Lab, kind: Kind, primary: Server, *args: str, **where: object) -> Server:
    replica = lab.start(kind, "--replicaof", "127.0.0.1", primary.port, *OPTIONS[kind], *args, **where)
    eventually("the link is up", lambda: replica.info().get("master_link_status") == "up")
    return replica


def count(primary: Server) -> int:
    """Makes a write in database 3, and waits until a replica has it."""
    with primary.connect() as client:
        return client.pipeline([["SELECT", 3], ["INCR", "n"], ["WAIT", 1, 0]])[1]


def counted(server: Server) -> int:
    with server.connect() as client:
        return int(client.pipeline([["SELECT", 3], ["GET", "n"]])[1])


@pytest.mark.parametrize(("before", "after"), SWAPS)
def test_a_replica_resumes_from_the_snapshot_of_another_kind(lab: Lab, before: Kind, after: Kind) -> None:
    primary = lab.start(Kind.SKERRY, *OPTIONS[Kind.SKERRY])
    old = replica_of(lab, before, primary, "--save", "3600 1")
    count(primary)
    old.stop()
    new = replica_of(lab, after, primary, dir=old.dir)
    assert count(primary) == counted(new) == 2
    assert (primary.info()["sync_full"], primary.info()["sync_partial_ok"]) == ("1", "1")


@pytest.mark.parametrize(("before", "after"), SWAPS)
def test_a_primary_resumes_from_the_snapshot_of_another_kind(lab: Lab, before: Kind, after: Kind) -> None:
    old = lab.start(before, *OPTIONS[before], "--save", "3600 1")
    replica = replica_of(lab, Kind.SKERRY, old)
    count(old)
    old.stop()
    new = lab.start(after, "--port", old.port, dir=old.dir)
    assert count(new) == counted(replica) == 2
    assert (new.info()["sync_full"], new.info()["sync_partial_ok"]) == ("0", "1")


@pytest.mark.parametrize("peer", PEERS)
def test_a_peer_loads_a_log_with_a_position_and_its_writes_void_that(lab: Lab, peer: Kind) -> None:
    logging = ["--appendonly", "yes"]
    primary = lab.start(Kind.SKERRY)
    replica = replica_of(lab, Kind.SKERRY, primary, *logging)
    count(primary)
    replica.stop()
    assert any(b"#REPL:" in log.read_bytes() for log in replica.dir.glob("appendonlydir/*.incr.aof"))
    other = lab.start(peer, *logging, dir=replica.dir)
    assert counted(other) == 1
    other.call("SET", "stray", 1)
    other.stop()
    assert replica_of(lab, Kind.SKERRY, primary, *logging, dir=replica.dir).call("EXISTS", "stray") == 0


@pytest.mark.parametrize("peer", PEERS)
def test_a_stock_replica_confirms_synchronous_writes(lab: Lab, peer: Kind) -> None:
    primary = lab.start(Kind.SKERRY, *OPTIONS[Kind.SKERRY], "--min-sync-replicas", 1)
    replica = replica_of(lab, peer, primary)
    eventually("it is in sync", lambda: primary.info()["sync_replicas"] == "1")
    with primary.connect() as writer:
        # Unless it is asked, a replica acknowledges once a second, and this would outlast the test.
        for number in range(1, 501):
            assert writer.call("INCR", "n") == int(replica.call("GET", "n")) == number
        replica.process.signal(signal.SIGSTOP)
        writer.send("INCR", "n")
        eventually("the write is held", lambda: primary.info()["sync_unconfirmed_bytes"] != "0")
        primary.call("CONFIG", "SET", "sync-replica-timeout", 100)
        eventually("it is out of sync", lambda: primary.info()["sync_replicas"] == "0")
        with pytest.raises(Error, match=r"^NOSYNCREPLICAS"):
            primary.call("INCR", "n")
        replica.process.signal(signal.SIGCONT)
        assert writer.receive() == 501
