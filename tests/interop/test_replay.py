"""Every write that a server accepts gives the same data on a replica of another kind."""

from collections.abc import Collection, Iterator

import pytest

from support import Generator, Kind, Lab, Server, assert_same_contents, eventually, fill
from support.generator import FAMILIES
from support.resp import Reply, fields, pairs

QUICK_ROUNDS = 30
FULL_ROUNDS = 600
ROUND_COMMANDS = 500
LIBRARY = "#!lua name=library\nredis.register_function('seven', function() return 7 end)"


def start_primary(lab: Lab, kind: Kind, *args: str | int) -> Server:
    return lab.start(kind, "--repl-diskless-sync-delay", 0, *args)


def start_replica(lab: Lab, kind: Kind, primary: Server) -> Server:
    replica = lab.start(kind, "--replicaof", "127.0.0.1", primary.port)
    eventually("the link is up", lambda: replica.info().get("master_link_status") == "up")
    return replica


def await_replicas(primary: Server, count: int) -> None:
    with primary.connect() as connection:
        assert connection.pipeline([("SET", "mark", 1), ("WAIT", count, 0)]) == ["OK", count]


def failures(replica: Server) -> list[str]:
    """What a replica logs when it cannot carry out a command of its primary."""
    return [line for line in replica.process.log().splitlines() if "failed here" in line or "CRITICAL" in line]


def churn(
    primary: Server, replicas: int, seed: int, full: bool, families: Collection[str] = FAMILIES
) -> Iterator[None]:
    """Rounds of random writes from an empty start. The replicas have caught up after each."""
    options = {"newer": True, "dialect": primary.kind, "unrepeatable": True, "shuffle_rate": 0.2}
    with primary.connect() as connection:
        for number in range(FULL_ROUNDS if full else QUICK_ROUNDS):
            generator = Generator(seed * FULL_ROUNDS + number, families=families, **options)
            connection.pipeline([["FLUSHALL"], *generator.commands(ROUND_COMMANDS)])
            await_replicas(primary, replicas)
            yield


@pytest.mark.parametrize("peer", [Kind.REDIS_8, Kind.VALKEY])
def test_skerry_replays_what_a_peer_sends(lab: Lab, peer: Kind, seed: int, full: bool) -> None:
    primary = start_primary(lab, peer)
    # A peer leaves some changes out of its stream. Its own replica shows what was sent.
    model, skerry = (start_replica(lab, kind, primary) for kind in (peer, Kind.SKERRY))
    spoiled_rounds = known_failures = 0
    for _ in churn(primary, 2, seed, full):
        assert failures(skerry) == []
        # Valkey refuses its own record of an MSETEX that had two expiries.
        if len(failures(model)) > known_failures:
            spoiled_rounds, known_failures = spoiled_rounds + 1, len(failures(model))
        else:
            assert_same_contents(model, skerry)
    assert spoiled_rounds < (FULL_ROUNDS if full else QUICK_ROUNDS) / 3


@pytest.mark.parametrize("peers", [[Kind.REDIS], [Kind.REDIS_8, Kind.VALKEY]], ids=["redis7", "current"])
def test_peers_replay_what_skerry_sends(lab: Lab, peers: list[Kind], seed: int, full: bool) -> None:
    is_old = Kind.REDIS in peers
    skerry = start_primary(lab, Kind.SKERRY, "--rdb-version", 10 if is_old else 11)
    replicas = [start_replica(lab, kind, skerry) for kind in peers]
    # Redis 7.0 has nothing that could stand in for a field's deadline.
    families = [family for family in FAMILIES if not (is_old and family == "hashes")]
    for _ in churn(skerry, len(replicas), seed, full, families):
        for replica in replicas:
            assert failures(replica) == []
            assert_same_contents(skerry, replica)


@pytest.mark.parametrize("source", [Kind.SKERRY, Kind.REDIS_8, Kind.VALKEY])
def test_a_payload_of_any_version_reaches_both_families(lab: Lab, source: Kind) -> None:
    origin, skerry = lab.start(source), start_primary(lab, Kind.SKERRY)
    replicas = [start_replica(lab, kind, skerry) for kind in (Kind.REDIS_8, Kind.VALKEY)]
    fill(origin, size=300)
    with origin.connect() as old, skerry.connect() as new:
        old.call("FUNCTION", "LOAD", LIBRARY)
        new.call("FUNCTION", "RESTORE", old.call("FUNCTION", "DUMP"))
        for connection in (old, new):
            connection.call("SELECT", 3)
        for key in ("small:hash", "large:hash"):
            old.call("HEXPIRE", key, 10_000, "FIELDS", 2, "item 1", "item 2")
            old.call("HEXPIRE", key, 20_000, "FIELDS", 1, "item 4")
        for key in old.call("KEYS", "*"):
            new.call("RESTORE", key, max(0, old.call("PEXPIRETIME", key)), old.call("DUMP", key), "ABSTTL")
    origin.call("SET", "mark", 1)
    await_replicas(skerry, len(replicas))
    for server in (skerry, *replicas):
        assert_same_contents(origin, server)
        assert server.call("FUNCTION", "LIST") != []


def keywords(arguments: list[Reply]) -> Iterator[str]:
    for argument in map(fields, arguments):
        yield argument.get("token", b"").decode()
        yield from keywords(argument.get("arguments", []))


def writes(server: Server) -> dict[str, set[str]]:
    """Each command that can change data, with the keywords that its documentation gives."""
    found = {}
    with server.connect() as connection:
        pending = pairs(connection.call("COMMAND", "DOCS"))
        for name, docs in ((name, fields(docs)) for name, docs in pending):
            pending += pairs(docs.get("subcommands", []))
            flags = connection.call("COMMAND", "INFO", name)[0][2]
            if "write" in flags and "module" not in flags:
                found[name.decode()] = set(keywords(docs.get("arguments", []))) - {"", '""'}
    return found


@pytest.mark.parametrize("peer", [Kind.REDIS_8, Kind.VALKEY])
def test_skerry_knows_every_write_of_a_peer_and_its_keywords(lab: Lab, skerry: Server, peer: Kind) -> None:
    ours, theirs = writes(skerry), writes(lab.start(peer))
    assert theirs.keys() - ours.keys() == set()
    assert {name: words - ours[name] for name, words in theirs.items() if words - ours[name]} == {}
