"""Skerry gets the same random commands as two real servers, and must answer as one of them does.

Redis 7.4, whose behaviour Skerry has, lies between the two: Valkey 9.1 has all of its commands but
has changed a few on purpose, and Redis 7.0 has those as they were. So Valkey is the reference, and
Redis is heard where Skerry and Valkey differ. `support/equivalence.py` has every other allowance.

Commands come in short episodes that start from nothing, so that a difference is quick to replay.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from random import Random

import pytest

from support import Connection, Error, Generator, Server, contents
from support.equivalence import equivalent, equivalent_entries
from support.generator import FAMILIES, Command
from support.resp import Reply

EPISODE_COMMANDS = 250
QUICK_COMMANDS = 40_000
FULL_COMMANDS = 500_000

# Half of the episodes use the second value, so that small collections have large ones' encodings.
LIMITS = {
    "hash-max-listpack-entries": (128, 2),
    "zset-max-listpack-entries": (128, 2),
    "set-max-intset-entries": (512, 2),
    "list-max-listpack-size": (-2, 3),
    "stream-node-max-entries": (100, 3),
    "hll-sparse-max-bytes": (3000, 40),
}


@dataclass
class Step:
    command: Command
    skerry: Reply
    valkey: Reply
    redis: Reply

    def __str__(self) -> str:
        replies = (f"  {name}: {getattr(self, name)!r:.600}" for name in ("skerry", "valkey", "redis"))
        return "\n".join([show(self.command), *replies])


def show(command: Command) -> str:
    return " ".join(f'"{repr(word)[2:-1]}"' for word in command)


def unpack_transactions(steps: Iterator[Step]) -> Iterator[Step]:
    """Pairs each queued command with its own part of EXEC's reply."""
    queued: list[Command] = []
    for step in steps:
        replies = (step.skerry, step.valkey, step.redis)
        if step.command == [b"EXEC"]:
            if all(isinstance(reply, list) and len(reply) == len(queued) for reply in replies[:2]):
                redis = step.redis if isinstance(step.redis, list) else [step.redis] * len(queued)
                yield from map(Step, queued, step.skerry, step.valkey, redis)
            else:
                yield step
            queued = []
        else:
            queued += [step.command] * (step.skerry == "QUEUED")
            yield step


@dataclass
class Comparison:
    servers: list[Server]
    connections: list[Connection]
    compared: int = 0
    # The first of each kind, since one fault shows many times.
    differences: dict[str, str] = field(default_factory=dict)

    def run_episode(self, seed: int) -> None:
        random = Random(seed)
        families = FAMILIES if random.random() < 0.3 else ["keys", *random.sample(FAMILIES, 2)]
        commands = Generator(seed, families=families, newer=seed % 3 == 0).commands(EPISODE_COMMANDS)
        limits = [word for name, values in LIMITS.items() for word in (name, values[seed % 2])]
        for connection in self.connections:
            connection.call("FLUSHALL")
            connection.call("CONFIG", "SET", *limits)

        replies = [connection.pipeline(commands) for connection in self.connections]
        for step in unpack_transactions(map(Step, commands, *replies)):
            self.compared += 1
            if equivalent(step.command, step.skerry, step.valkey):
                continue
            if not equivalent(step.command, step.skerry, step.redis):
                name = step.command[3 if step.command[0] == b"EVAL" else 0].decode()
                self.differences.setdefault(name, f"episode {seed}: {step}")
            if not (isinstance(step.skerry, Error) and isinstance(step.valkey, Error)):
                return  # The data may differ from here on.
        self.compare_contents(seed)

    def compare_contents(self, seed: int) -> None:
        skerry, valkey, redis = map(contents, self.servers)
        for key in skerry.keys() | valkey.keys():
            entries = [data.get(key) for data in (skerry, valkey, redis)]
            if not any(equivalent_entries(entries[0], other) for other in entries[1:]):
                step = Step([b"contents of", key[1]], *entries)
                self.differences.setdefault(f"contents {key}", f"episode {seed}: {step}")


@pytest.mark.timeout(3600)
@pytest.mark.parametrize("protocol", [2, 3])
def test_replies_and_contents_agree(
    skerry: Server, valkey: Server, redis7: Server, protocol: int, seed: int, full: bool
) -> None:
    servers = [skerry, valkey, redis7]
    comparison = Comparison(servers, [server.connect() for server in servers])
    for connection in comparison.connections:
        connection.call("HELLO", protocol)

    episode = (seed * 10 + protocol) * 100_000
    while comparison.compared < (FULL_COMMANDS if full else QUICK_COMMANDS):
        comparison.run_episode(episode)
        episode += 1
    if comparison.differences:
        pytest.fail("\n".join(comparison.differences.values()), pytrace=False)
