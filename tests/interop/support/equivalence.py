"""When two replies to one command count as the same. Every allowance is here, with its reason."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .contents import Entry
from .generator import Command
from .processes import Kind
from .resp import PATIENCE_S, Error, Frame, Reply, pairs
from .vocabulary import FAR_FUTURE_S

Rule = Callable[[Command, Reply], Any]

# Each family has its own error texts for these. Skerry has Redis's, but Valkey's for the last three.
WORDED_DIFFERENTLY = {
    Kind.VALKEY: "HEXPIRE HPEXPIRE HEXPIREAT HPEXPIREAT HTTL HPTTL HEXPIRETIME HPEXPIRETIME HPERSIST".split(),
    Kind.REDIS_8: "HGETEX HSETEX HGETDEL".split(),
}


def equivalent(command: Command, one: Reply, other: Reply, peer: Kind) -> bool:
    """Whether Skerry's reply, `one`, is as good as that of a real server."""
    if repr(one) == repr(other):
        return True
    if command[0] == b"EVAL":
        command = command[3:]
    name = command[0].decode()
    if name == "BITCOUNT" and len(command) == 3:
        # Redis 7.4 refuses a start without an end. Valkey takes it, and 7.0 does if there is no key.
        return str(one) == "ERR syntax error"
    if isinstance(one, Error) and isinstance(other, Error):
        return name in WORDED_DIFFERENTLY.get(peer, ()) or str(one) == _in_redis_words(str(other))
    if isinstance(one, Error) or isinstance(other, Error):
        return False
    if name.startswith(("Z", "BZ")) and name not in RULES:
        # Whether a score of -0 keeps its sign depends on the encoding, which a server may choose.
        return repr(one).replace("b'-0'", "b'0'") == repr(other).replace("b'-0'", "b'0'")
    if name.startswith("GEO") and peer is Kind.REDIS_8:
        one, other = _shortest_coordinates(one), _shortest_coordinates(other)
    return name in RULES and RULES[name](command, one) == RULES[name](command, other)


def _shortest_coordinates(reply: Reply) -> Reply:
    """Redis 8 no longer writes them with 17 decimal places."""
    if isinstance(reply, list):
        return [_shortest_coordinates(item) for item in reply]
    return float(reply) if isinstance(reply, bytes) and re.fullmatch(rb"-?\d+\.\d{5,}", reply) else reply


def _in_redis_words(error: str) -> str:
    """Undoes later changes to error texts, for when Redis 7.0's data has gone its own way."""
    error = error.replace("an ID, '+', or '$'", "an ID or '$'")
    error = re.sub(r"member \S+ does not exist", "could not decode requested zset member", error)
    return error.replace("calling command", "calling Redis command")


def equivalent_entries(one: Entry | None, other: Entry | None) -> bool:
    def comparable(entry: Entry) -> tuple[Any, ...]:
        return entry.type, entry.value, {k: _time(ms, 1000, True) for k, ms in entry.deadlines.items()}

    return one is not None and other is not None and comparable(one) == comparable(other)


@dataclass(eq=False)
class Near:
    """A number that equals those close to it."""

    value: int
    within: int

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Near) and abs(self.value - other.value) <= self.within


def _unwrap(reply: Reply) -> tuple[str, Any]:
    """The type of a reply, which must always agree, and its content."""
    return (reply.kind, reply.value) if isinstance(reply, Frame) else (type(reply).__name__, reply)


def _time(value: int, per_second: int, is_absolute: bool) -> int | Near:
    """Servers run a command at different moments, which shows in any time that is relative to now."""
    is_exact = value < 0 or (is_absolute and value >= FAR_FUTURE_S * per_second)
    return value if is_exact else Near(value, within=PATIENCE_S * per_second)


def times(command: Command, reply: Reply) -> Any:
    if isinstance(reply, list):
        return [times(command, item) for item in reply]
    if command[0] == b"HEXPIRETIME" and reply >= FAR_FUTURE_S:
        return Near(reply, within=1)  # Redis rounds up, and Valkey to the nearest second.
    return _time(reply, 1000 if command[0].lstrip(b"H").startswith(b"P") else 1, b"TIME" in command[0])


def any_order(_: Command, reply: Reply) -> Any:
    """Keys, and the members of sets and hashes, come in no promised order."""
    kind, items = _unwrap(reply)
    return kind, sorted(items) if isinstance(items, list) else items


def pairs_in_any_order(_: Command, reply: Reply) -> Any:
    kind, items = _unwrap(reply)
    return kind, sorted(pairs(items))


def page(command: Command, reply: Reply) -> Any:
    """The grammar's COUNT is so large that one page holds everything."""
    cursor, items = reply
    has_values = command[0] in (b"HSCAN", b"ZSCAN") and {b"NOVALUES", b"NOSCORES"}.isdisjoint(command)
    if has_values and command[0] == b"ZSCAN":
        # Redis writes 1.9 as 1.8999999999999999 here, and only for one of its encodings.
        return cursor, sorted((member, float(score)) for member, score in pairs(items))
    return cursor, sorted(pairs(items) if has_values else items)


def doubles_by_value(command: Command, reply: Reply) -> Any:
    """In RESP3, Redis writes a coordinate with more digits than the double needs."""
    if isinstance(reply, list):
        return [doubles_by_value(command, item) for item in reply]
    kind, value = _unwrap(reply)
    return kind, float(value) if kind == "," else value


def shape(command: Command, reply: Reply) -> Any:
    """Random picks agree only in their number and their types."""
    kind, items = _unwrap(reply)
    return kind, [shape(command, item) for item in items] if isinstance(items, list) else None


def pending(_: Command, reply: Reply) -> Any:
    """The long form of XPENDING has each entry's idle time."""
    return [[*row[:2], *row[3:]] if isinstance(row, list) and len(row) == 4 else row for row in reply]


# Times, and the number of nodes in a tree whose layout is not promised.
UNSTABLE_STREAM_FIELDS = (b"idle", b"inactive", b"seen-time", b"active-time", b"radix-tree-nodes")
# Real servers miscount a group's progress after trims and deletions, and can keep a node that has
# no entry left. `test_streams.py` checks lag against the true count instead.
RECOUNTED_STREAM_FIELDS = (b"lag", b"entries-read", b"radix-tree-keys")


def stream_info(command: Command, reply: Reply) -> Any:
    kind, items = _unwrap(reply)
    if not isinstance(items, list):
        return kind, items

    def stable(name: Reply, item: Reply) -> Any:
        if name in UNSTABLE_STREAM_FIELDS:
            return type(item)
        if name in RECOUNTED_STREAM_FIELDS:
            return None
        if name == b"pending" and isinstance(item, list):
            item = [[*row[:-2], row[-1]] for row in item]  # Without the time of delivery.
        return stream_info(command, item)

    return kind, [stable(name, item) for name, item in zip([None, *items], items)]


def _each(names: str, rule: Rule) -> dict[str, Rule]:
    return dict.fromkeys(names.split(), rule)


RULES: dict[str, Rule] = {
    **_each("TTL PTTL EXPIRETIME PEXPIRETIME HTTL HPTTL HEXPIRETIME HPEXPIRETIME", times),
    **_each("KEYS SMEMBERS SINTER SUNION SDIFF SPOP HKEYS HVALS", any_order),
    **_each("HGETALL", pairs_in_any_order),
    **_each("SCAN SSCAN HSCAN ZSCAN", page),
    **_each("SRANDMEMBER HRANDFIELD ZRANDMEMBER", shape),
    **_each("GEOPOS GEOSEARCH GEORADIUS GEORADIUS_RO", doubles_by_value),
    **_each("GEORADIUSBYMEMBER GEORADIUSBYMEMBER_RO", doubles_by_value),
    **_each("XPENDING", pending),
    **_each("XINFO", stream_info),
}
