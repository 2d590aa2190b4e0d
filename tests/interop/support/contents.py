"""Everything that a server holds, in a form that does not depend on which server it is."""

from dataclasses import dataclass
from typing import Any

from .processes import Server
from .resp import Connection, Error, Reply, fields, pairs
from .vocabulary import QUEUE_KEY

READS: dict[str, tuple[str | int, ...]] = {
    "string": ("GET", "key"),
    "list": ("LRANGE", "key", 0, -1),
    "set": ("SMEMBERS", "key"),
    "hash": ("HGETALL", "key"),
    "zset": ("ZRANGE", "key", 0, -1, "WITHSCORES"),
    "stream": ("XINFO", "STREAM", "key", "FULL", "COUNT", 0),
}


@dataclass
class Entry:
    type: str
    value: Any
    # In Unix milliseconds: the key's under None, and those of a hash's fields under their names.
    deadlines: dict[bytes | None, int]


def contents(server: Server) -> dict[tuple[int, bytes], Entry]:
    """Every key of every database. The server should take no writes meanwhile."""
    with server.connect() as connection:
        keyspace = connection.call("INFO", "keyspace").decode().splitlines()
        found = {}
        for db in (int(line[2:].split(":")[0]) for line in keyspace if line.startswith("db")):
            connection.call("SELECT", db)
            found |= {(db, key): entry for key, entry in _database(connection).items()}
        return found


def assert_same_contents(one: Server, other: Server) -> None:
    left, right = contents(one), contents(other)
    assert left.keys() == right.keys()
    for key, entry in left.items():
        assert entry == right[key], f"{key} differs between {one.kind} and {other.kind}"


def _database(connection: Connection) -> dict[bytes, Entry]:
    keys = connection.call("KEYS", "*")
    types = connection.pipeline(("TYPE", key) for key in keys)
    deadlines = connection.pipeline(("PEXPIRETIME", key) for key in keys)
    replies = connection.pipeline(
        [key if word == "key" else word for word in READS[kind]] for key, kind in zip(keys, types)
    )
    entries = {}
    for key, kind, deadline, reply in zip(keys, types, deadlines, replies):
        entry = Entry(kind, _value(kind, reply), {None: deadline} if deadline >= 0 else {})
        if kind == "hash":
            entry.deadlines |= _field_deadlines(connection, key, list(entry.value))
        if kind == "stream" and key == QUEUE_KEY:
            # Unlike Redis, Skerry counts the gaps that a trim with ACKED leaves as deletions.
            del entry.value["max-deleted-entry-id"]
        entries[key] = entry
    return entries


def _value(kind: str, reply: Reply) -> Any:
    match kind:
        case "set":
            return sorted(reply)
        case "hash":
            return dict(sorted(pairs(reply)))
        case "zset":
            return [(member, float(score)) for member, score in pairs(reply)]
        case "stream":
            return _stream(fields(reply))
    return reply


def _field_deadlines(connection: Connection, key: bytes, names: list[bytes]) -> dict[bytes, int]:
    [reply] = connection.pipeline([("HPEXPIRETIME", key, "FIELDS", len(names), *names)])
    if isinstance(reply, Error) and "unknown command" in str(reply):
        return {}  # Redis 7.0
    return {name: deadline for name, deadline in zip(names, reply) if deadline >= 0}


def _stream(info: dict[str, Reply]) -> dict[str, Any]:
    """Leaves out what replication need not preserve: times, node counts and groups' read counters."""
    kept = ("entries", "last-generated-id", "max-deleted-entry-id", "entries-added")
    groups = {
        group["name"]: {
            "last-delivered-id": group["last-delivered-id"],
            "pending": [(id, owner, deliveries) for id, owner, _, deliveries in group["pending"]],
            "consumers": [fields(consumer)["name"] for consumer in group["consumers"]],
        }
        for group in map(fields, info["groups"])
    }
    return {name: info[name] for name in kept} | {"groups": groups}
