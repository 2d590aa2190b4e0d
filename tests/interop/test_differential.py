"""Skerry gets the same random commands as real servers, and must answer as one of them does.

The reference is Redis 8.2 or Valkey 9.1, each with the commands that only it has. Both have changed a
few on purpose since Redis 7.4, whose behaviour Skerry has, so other servers are heard where Skerry and
the reference differ. `support/equivalence.py` has every other allowance.

Commands come in short episodes that start from nothing, so that a difference is quick to replay.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from random import Random

import pytest

from support import Connection, Error, Generator, Kind, Lab, Server, contents
from support.equivalence import equivalent, equivalent_entries
from support.generator import FAMILIES, Command
from support.resp import Reply

EPISODE_COMMANDS = 250
QUICK_COMMANDS = 25_000
FULL_COMMANDS = 250_000

# Where the two families disagree Skerry follows Redis, so Valkey is no excuse for differing from it.
SECOND_OPINIONS = {Kind.REDIS_8: [Kind.REDIS], Kind.VALKEY: [Kind.REDIS, Kind.REDIS_8]}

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
    # Skerry's, the reference's, and then the second opinions.
    replies: Sequence[Reply]

    def describe(self, servers: list[Server]) -> str:
        replies = (f"  {server.kind}: {reply!r:.600}" for server, reply in zip(servers, self.replies))
        return "\n".join([show(self.command), *replies])


def show(command: Command) -> str:
    return " ".join(f'"{repr(word)[2:-1]}"' for word in command)


def unpack_transactions(steps: Iterator[Step]) -> Iterator[Step]:
    """Pairs each queued command with its own part of EXEC's reply."""
    queued: list[Command] = []
    for step in steps:
        if step.command == [b"EXEC"]:
            if all(isinstance(reply, list) and len(reply) == len(queued) for reply in step.replies[:2]):
                parts = (reply if isinstance(reply, list) else [reply] * len(queued) for reply in step.replies)
                yield from map(Step, queued, zip(*parts))
            else:
                yield step
            queued = []
        else:
            queued += [step.command] * (step.replies[0] == "QUEUED")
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
        dialect = self.servers[1].kind if seed % 3 else None
        generator = Generator(seed, families=families, newer=dialect is not None, dialect=dialect)
        commands = generator.commands(EPISODE_COMMANDS)
        limits = [word for name, values in LIMITS.items() for word in (name, values[seed % 2])]
        for connection in self.connections:
            connection.call("FLUSHALL")
            connection.call("CONFIG", "SET", *limits)

        replies = [connection.pipeline(commands) for connection in self.connections]
        for step in unpack_transactions(map(Step, commands, zip(*replies))):
            self.compared += 1
            ours, reference = step.replies[:2]
            peers = zip(self.servers[1:], step.replies[1:])
            verdicts = (equivalent(step.command, ours, reply, peer.kind) for peer, reply in peers)
            if next(verdicts):
                continue
            if not any(verdicts):
                self.report(step.command[3 if step.command[0] == b"EVAL" else 0].decode(), seed, step)
            if not (isinstance(ours, Error) and isinstance(reference, Error)):
                return  # The data may differ from here on.
        self.compare_contents(seed)

    def compare_contents(self, seed: int) -> None:
        datasets = [contents(server) for server in self.servers]
        for key in datasets[0].keys() | datasets[1].keys():
            entries = [data.get(key) for data in datasets]
            if not any(equivalent_entries(entries[0], other) for other in entries[1:]):
                self.report(f"contents {key}", seed, Step([b"contents of", key[1]], entries))

    def report(self, kind: str, seed: int, step: Step) -> None:
        self.differences.setdefault(kind, f"episode {seed}: {step.describe(self.servers)}")


@pytest.mark.timeout(3600)
@pytest.mark.parametrize("protocol", [2, 3])
@pytest.mark.parametrize("reference", SECOND_OPINIONS)
def test_replies_and_contents_agree(lab: Lab, reference: Kind, protocol: int, seed: int, full: bool) -> None:
    servers = [lab.start(kind) for kind in (Kind.SKERRY, reference, *SECOND_OPINIONS[reference])]
    comparison = Comparison(servers, [server.connect() for server in servers])
    for connection in comparison.connections:
        connection.call("HELLO", protocol)

    episode = (seed * 10 + protocol) * 100_000
    while comparison.compared < (FULL_COMMANDS if full else QUICK_COMMANDS):
        comparison.run_episode(episode)
        episode += 1
    if comparison.differences:
        pytest.fail("\n".join(comparison.differences.values()), pytrace=False)
