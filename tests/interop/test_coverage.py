"""Skerry has each command and INFO field that its peers have, or the manual says that it has not."""

import fnmatch
import re

from support import ROOT, Kind, Lab, Server, eventually

# The names of these fields depend on what a server has been sent.
COUNTED = ("cmdstat_", "errorstat_", "latency_percentiles_usec_")


def listed_gaps(heading: str) -> set[str]:
    """The names, or globs, in the first column of that section of docs/compatibility.md."""
    section = (ROOT / "docs/compatibility.md").read_text().split(f"### {heading}\n")[1].split("\n#")[0]
    cells = (line.split("|")[1] for line in section.splitlines() if line.startswith("|"))
    return {name.lower() for cell in cells for name in re.findall(r"`([^`]+)`", cell)}


def assert_gaps_are_listed(gaps: set[str], heading: str) -> None:
    listed = (fnmatch.filter(gaps, glob) for glob in listed_gaps(heading))
    assert sorted(gaps.difference(*listed)) == []


def commands(server: Server) -> set[str]:
    return {name.decode().lower().replace("|", " ") for name in server.call("COMMAND", "LIST")}


def fields(lab: Lab, kind: Kind) -> set[str]:
    """Those of a primary with a log, and of its replica."""
    options = ["--appendonly", "yes", "--repl-diskless-sync-delay", "0"]
    primary = lab.start(kind, *options)
    primary.call("SET", "k", "v")
    replica = lab.start(kind, *options, "--replicaof", "127.0.0.1", primary.port)
    eventually("the link is up", lambda: replica.info()["master_link_status"] == "up")
    return {name for server in (primary, replica) for name in server.info() if not name.startswith(COUNTED)}


def test_commands(skerry: Server, redis7: Server, redis8: Server, valkey: Server) -> None:
    theirs = commands(redis7) | commands(redis8) | commands(valkey)
    assert_gaps_are_listed(theirs - commands(skerry), "Missing commands")


def test_info_fields(lab: Lab) -> None:
    ours, redis8, valkey = (fields(lab, kind) for kind in (Kind.SKERRY, Kind.REDIS_8, Kind.VALKEY))
    assert_gaps_are_listed((redis8 | valkey) - ours, "Missing INFO fields")
    # A peer has this line for each module that it has loaded.
    assert (redis8 & valkey) - ours == {"module"}


def test_no_info_field_is_given_twice(skerry: Server) -> None:
    names = re.findall(r"(?m)^(\w+):", skerry.call("INFO", "everything").decode())
    assert sorted(names) == sorted(set(names))


def test_debug_object(lab: Lab, redis8: Server, valkey: Server) -> None:
    def describe(server: Server) -> list[dict[str, str]]:
        server.call("SET", "string", "hello")
        server.call("RPUSH", "short", "a")
        server.call("RPUSH", "long", *range(1000, 9000))
        server.call("HSET", "hash", "field", "value")
        replies = (server.call("DEBUG", "OBJECT", key) for key in ("string", "short", "long", "hash"))
        found = [dict(word.split(":") for word in reply.split()[1:]) for reply in replies]
        return [described | {"at": "", "lru": "", "lru_seconds_idle": ""} for described in found]

    skerry = lab.start(Kind.SKERRY, "--rdbcompression", "no")
    for peer in (redis8, valkey):
        peer.call("CONFIG", "SET", "rdbcompression", "no")
    for ours, one, other in zip(describe(skerry), describe(redis8), describe(valkey)):
        assert one.items() <= ours.items() or other.items() <= ours.items(), (ours, one)
    assert {"at", "lru", "lru_seconds_idle"} < skerry.redis().debug_object("hash").keys()
