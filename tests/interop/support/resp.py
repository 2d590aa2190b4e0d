"""A client that converts nothing, so that two replies are equal only if their frames are.

A bulk string is `bytes`, a status `str`, an array `list` and a null `None`.
"""

import socket
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

Argument = bytes | str | int | float
Reply = Any

PATIENCE_S = 60


class Error(Exception):
    """An error reply. `call` raises it; `pipeline` and `receive` return it."""


@dataclass
class Frame:
    """A reply with no Python counterpart: `kind` is its first byte, `*` for RESP2's null array.

    The value of a map is the flat list of its keys and values.
    """

    kind: str
    value: Any


class Connection:
    def __init__(self, port: int, host: str = "127.0.0.1") -> None:
        self.socket = socket.create_connection((host, port), timeout=PATIENCE_S)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._input = self.socket.makefile("rb")

    def __enter__(self) -> "Connection":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._input.close()
        self.socket.close()

    def call(self, *arguments: Argument) -> Reply:
        [reply] = self.pipeline([arguments])
        if isinstance(reply, Error):
            raise reply
        return reply

    def pipeline(self, commands: Iterable[Sequence[Argument]]) -> list[Reply]:
        requests = [encode(command) for command in commands]
        self.socket.sendall(b"".join(requests))
        return [self.receive() for _ in requests]

    def send(self, *arguments: Argument) -> None:
        self.socket.sendall(encode(arguments))

    def receive(self) -> Reply:
        line = self._input.readline()
        if not line.endswith(b"\r\n"):
            raise ConnectionError("the server closed the connection")
        kind, header = chr(line[0]), line[1:-2]
        match kind:
            case ":":
                return int(header)
            case "$":
                return None if header == b"-1" else self._blob(header)
            case "*":
                return Frame("*", None) if header == b"-1" else self._items(int(header))
            case "+":
                return header.decode(errors="backslashreplace")
            case "-":
                return Error(header.decode(errors="backslashreplace"))
            case "_":
                return None
            case "~" | ">":
                return Frame(kind, self._items(int(header)))
            case "%":
                return Frame(kind, self._items(2 * int(header)))
            case "=":
                return Frame(kind, self._blob(header))
            case "," | "#" | "(":
                return Frame(kind, header)
        raise ConnectionError(f"not RESP: {line!r}")

    def _blob(self, length: bytes) -> bytes:
        return self._input.read(int(length) + 2)[:-2]

    def _items(self, count: int) -> list[Reply]:
        return [self.receive() for _ in range(count)]


def encode(command: Sequence[Argument]) -> bytes:
    words = [word if isinstance(word, bytes) else str(word).encode() for word in command]
    return b"*%d\r\n" % len(words) + b"".join(b"$%d\r\n%b\r\n" % (len(w), w) for w in words)


def pairs(flat: list[Reply]) -> list[tuple[Reply, Reply]]:
    return list(zip(flat[::2], flat[1::2], strict=True))


def fields(flat: list[Reply]) -> dict[str, Reply]:
    return {name.decode(): value for name, value in pairs(flat)}
