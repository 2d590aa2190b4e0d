"""Seeded random commands of every type, expanded from `grammar`."""

import re
from collections.abc import Callable, Collection, Iterator
from random import Random

from . import grammar
from .processes import Kind, Server
from .vocabulary import Vocabulary, Word

Command = list[bytes]
Expansion = Callable[[], list[Word]]

FAMILIES = tuple(grammar.COMMON)
BLOCKING = re.compile(rb"B(L|R|Z)")
CALL_SCRIPT = b"return redis.pcall(unpack(ARGV))"


class Generator:
    """An endless supply of commands, none of which blocks or changes how the connection replies.

    `newer` adds what Redis 7.0 lacks, such as hash field expiry, and `dialect` what else that kind
    of server has. `unrepeatable` adds writes whose outcome the server chooses. `odd_rate` is how
    often an argument is at an edge, or wrong, and `shuffle_rate` how often options are out of order.
    """

    def __init__(
        self,
        seed: int,
        *,
        families: Collection[str] = FAMILIES,
        newer: bool = False,
        dialect: Kind | None = None,
        unrepeatable: bool = False,
        scripts: bool = True,
        odd_rate: float = 0.06,
        shuffle_rate: float = 0.0,
    ) -> None:
        self._random = Random(seed)
        self._vocabulary = Vocabulary(self._random, odd_rate)
        self._odd_rate, self._shuffle_rate, self._scripts = odd_rate, shuffle_rate, scripts
        tables = [grammar.COMMON, grammar.NEWER if newer else {}]
        tables += [table for kind, table in grammar.DIALECTS.items() if dialect in (kind, Kind.SKERRY)]
        tables.append(grammar.UNREPEATABLE if unrepeatable else {})
        tables.append(grammar.TIED if unrepeatable and dialect is Kind.SKERRY else {})
        lines = "\n".join(table.get(family, "") for table in tables for family in families)
        self._rules = [self._compile(line) for line in lines.splitlines() if line.strip()]

    def commands(self, count: int) -> list[Command]:
        """At least `count` commands, ending outside any transaction."""
        commands: list[Command] = []
        while len(commands) < count:
            commands += self._unit()
        return commands

    def _unit(self) -> list[Command]:
        command, dice = self._command(), self._random.random()
        if dice < 0.02:
            return [[b"MULTI"], command, self._command(), self._command(), [b"EXEC"]]
        if BLOCKING.match(command[0]):
            return [[b"MULTI"], command, [b"EXEC"]]
        if dice < 0.05 and self._scripts:
            return [[b"EVAL", CALL_SCRIPT, b"0", *command]]
        if dice > 0.995:
            # Redis counts a key that was written already expired until something looks at it.
            return [[b"SCAN", b"0", b"COUNT", b"100000"], [b"DBSIZE"]]
        if dice > 0.9945:
            return [[b"SWAPDB", b"0", b"1"]]
        return [command]

    def _command(self) -> Command:
        words = self._random.choice(self._rules)()
        if self._random.random() < self._odd_rate / 3:
            # Either usually spoils the syntax. A count or an order stays, or the server would choose.
            is_needed = len(words) == 1 or words[0] == "SPOP" or words[-1] in ("ASC", "DESC")
            cut = self._random.random() < 0.5 and not is_needed
            words = words[:-1] if cut else [*words, "x"]
        if self._shuffle_rate and self._random.random() < self._shuffle_rate:
            words = self._shuffled(words)
        return [word if isinstance(word, bytes) else str(word).encode() for word in words]

    def _shuffled(self, words: list[Word]) -> list[Word]:
        """Moves the options about, each with the words that follow it, and may repeat one."""
        starts = [at for at, word in enumerate(words) if at > 1 and re.fullmatch("[A-Z]{2,}", str(word))]
        options = [words[start:end] for start, end in zip(starts, [*starts[1:], None])]
        if options and self._random.random() < 0.3:
            options.append(self._random.choice(options))
        self._random.shuffle(options)
        return words[: min(starts, default=None)] + [word for option in options for word in option]

    def _compile(self, rule: str) -> Expansion:
        tokens = re.findall(r"\.\.\.|\*\d+|[][()|#]|[^][()|#\s.*]+|\*", rule)
        return self._choice(iter([*tokens, ")"]))

    def _choice(self, tokens: Iterator[str]) -> Expansion:
        """Reads alternatives up to the bracket that closes them."""
        branches: list[list[Expansion]] = [[]]
        while (token := next(tokens)) not in ")]":
            if token == "|":
                branches.append([])
            elif token == "...":
                branches[-1][-1] = self._repeated(branches[-1][-1], 3)
            elif re.fullmatch(r"\*\d+", token):
                branches[-1][-1] = self._repeated(branches[-1][-1], int(token[1:]))
            else:
                branches[-1].append(self._term(token, tokens))
        return lambda: [word for part in self._random.choice(branches) for word in part()]

    def _term(self, token: str, tokens: Iterator[str]) -> Expansion:
        match token:
            case "(":
                return self._choice(tokens)
            case "[":
                inner = self._choice(tokens)
                return lambda: inner() if self._random.random() < 0.4 else []
            case "#":
                return self._repeated(self._term(next(tokens), tokens), 3, counted=True)
            case _ if token.islower():
                draw = getattr(self._vocabulary, token)
                return lambda: [draw()]
        return lambda: [token]

    def _repeated(self, inner: Expansion, most: int, counted: bool = False) -> Expansion:
        def expand() -> list[Word]:
            count = self._random.randint(1, most)
            return [count] * counted + [word for _ in range(count) for word in inner()]

        return expand


def fill(server: Server, size: int = 2000) -> None:
    """Writes a key of every type in each of its encodings, with `size` elements in the large ones."""
    commands: list[list[Word]] = [["SELECT", 3]]
    for name, count, padding in (("small", 5, ""), ("wide", 5, "w" * 9000), ("large", size, "")):
        for i in range(count):
            item = f"item {i}{padding}" if i % 3 else i * i * (-1) ** i
            commands += [
                ["APPEND", f"{name}:string", item],
                ["RPUSH", f"{name}:list", item],
                ["SADD", f"{name}:set", item],
                ["SADD", f"{name}:integers", i**5],
                ["HSET", f"{name}:hash", item, i],
                ["ZADD", f"{name}:zset", i / 7, item],
                ["PFADD", f"{name}:sketch", item, -i],
                ["XADD", f"{name}:stream", f"{i // 2 + 1}-*", f"field {i % 50 // 49}", item],
            ]
        commands += [
            ["XGROUP", "CREATE", f"{name}:stream", "group", 0],
            ["XREADGROUP", "GROUP", "group", "reader", "COUNT", 3, "STREAMS", f"{name}:stream", ">"],
            ["XDEL", f"{name}:stream", "1-1"],
            ["EXPIRE", f"{name}:hash", 100_000],
        ]
    with server.connect() as connection:
        errors = [reply for reply in connection.pipeline(commands) if isinstance(reply, Exception)]
    assert not errors
