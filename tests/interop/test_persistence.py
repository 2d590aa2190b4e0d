"""A folder written by Redis or Valkey is taken over by Skerry, and handed back."""

import shutil

import pytest

from support import Generator, Kind, Lab, Server, assert_same_contents, eventually, fill

# The newest format that each peer reads, and that holds all of its own data.
RDB_VERSIONS = {Kind.REDIS: 10, Kind.REDIS_8: 12, Kind.VALKEY: 80}
LIBRARY = "#!lua name={0}\nredis.register_function('{0}', function() return '{0}' end)"

peers = pytest.mark.parametrize("peer", RDB_VERSIONS)


def churn(server: Server, seed: int, newer: bool) -> None:
    """Random writes, some of them before a rewrite of the log and some after."""
    generator = Generator(seed, newer=newer, dialect=server.kind if newer else None, unrepeatable=True)
    server.call("FUNCTION", "LOAD", LIBRARY.format(f"from_{server.kind}"))
    with server.connect() as connection:
        connection.pipeline(generator.commands(2000))
        if server.info()["aof_enabled"] == "1":
            connection.call("BGREWRITEAOF")
            eventually("the rewrite ends", lambda: server.info()["aof_rewrite_in_progress"] == "0")
        connection.pipeline(generator.commands(2000))


def successor(lab: Lab, old: Server, kind: Kind, *args: str | int) -> Server:
    """Starts a server on a copy of the folder of `old`, and checks that it holds the same."""
    if old.info()["aof_enabled"] == "0":
        old.call("SAVE")
    elif old.kind is not Kind.SKERRY:
        # A peer's own replay does not always give back the streams that it held.
        old.call("DEBUG", "LOADAOF")
    folder = shutil.copytree(old.dir, lab.folder(), dirs_exist_ok=True)
    new = lab.start(kind, *args, dir=folder)
    assert_same_contents(old, new)
    assert new.call("FCALL", f"from_{old.kind}", 0) == f"from_{old.kind}".encode()
    return new


@peers
@pytest.mark.parametrize("appendonly", ["no", "yes"], ids=["rdb", "aof"])
def test_there_and_back(lab: Lab, peer: Kind, appendonly: str, seed: int) -> None:
    mode, newer = ("--appendonly", appendonly), peer is not Kind.REDIS
    first = lab.start(peer, *mode)
    fill(first)
    churn(first, seed, newer)
    skerry = successor(lab, first, Kind.SKERRY, *mode, "--rdb-version", RDB_VERSIONS[peer])
    churn(skerry, seed + 1, newer)
    successor(lab, skerry, peer, *mode)
    successor(lab, skerry, Kind.SKERRY, *mode, "--shards", 7)


@pytest.mark.parametrize("peer", [Kind.REDIS_8, Kind.VALKEY])
def test_both_families_read_the_default_version(lab: Lab, skerry: Server, peer: Kind, seed: int) -> None:
    fill(skerry)
    churn(skerry, seed, newer=False)
    successor(lab, skerry, peer)


@peers
def test_the_peer_replays_a_log_of_every_type(lab: Lab, peer: Kind, seed: int) -> None:
    skerry = lab.start(Kind.SKERRY, "--appendonly", "yes", "--rdb-version", RDB_VERSIONS[peer])
    churn(skerry, seed, newer=False)
    fill(skerry)
    successor(lab, skerry, peer, "--appendonly", "yes")


@peers
def test_a_base_of_commands_with_timestamps(lab: Lab, peer: Kind, seed: int) -> None:
    settings = ("--aof-use-rdb-preamble", "no", "--aof-timestamp-enabled", "yes")
    first = lab.start(peer, "--appendonly", "yes", *settings)
    fill(first)
    churn(first, seed, newer=peer is not Kind.REDIS)
    successor(lab, first, Kind.SKERRY, "--appendonly", "yes")


@peers
def test_migrate_there_and_back(lab: Lab, peer: Kind) -> None:
    original, other = lab.start(peer), lab.start(peer)
    skerry = lab.start(Kind.SKERRY, "--rdb-version", RDB_VERSIONS[peer])
    fill(original)
    for source, target in ((original, skerry), (skerry, other)):
        with source.connect() as connection:
            for db in range(16):
                connection.call("SELECT", db)
                if keys := connection.call("KEYS", "*"):
                    address = ("127.0.0.1", target.port)
                    connection.call("MIGRATE", *address, "", db, 60_000, "COPY", "KEYS", *keys)
                    # MIGRATE sends the time left, so deadlines move by the time in transit.
                    for server in (source, target):
                        with server.connect() as each:
                            each.pipeline([("SELECT", db), *(("PERSIST", key) for key in keys)])
        assert_same_contents(source, target)


@peers
def test_elements_whose_encoding_the_peers_dispute(lab: Lab, peer: Kind) -> None:
    skerry = lab.start(Kind.SKERRY, "--rdb-version", RDB_VERSIONS[peer], "--list-max-listpack-size", -5)
    element = b"x" * 16378
    skerry.call("RPUSH", "several", "a", element, "b")
    skerry.call("RPUSH", "alone", element)
    skerry.call("XADD", "stream", "1-1", "f", element)
    skerry.call("SAVE")
    new = lab.start(peer, "--sanitize-dump-payload", "yes", dir=skerry.dir)
    assert new.call("RPOP", "several", 3) == [b"b", element, b"a"]
    assert new.call("RPOP", "alone") == element
    assert new.call("XREVRANGE", "stream", "+", "-") == [[b"1-1", [b"f", element]]]
