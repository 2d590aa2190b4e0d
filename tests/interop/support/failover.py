"""Three servers, three Sentinels and a writer for each server, put through rounds of faults.

    python -m support.failover FOLDER SEED MIN_SYNC_REPLICAS FAULT...

It must be started by `network.ISOLATED`, and leaves its `Outcome` in FOLDER/outcome.json.
"""

import contextlib
import dataclasses
import enum
import itertools
import json
import random
import sys
import threading
import time
from pathlib import Path
from typing import Any

from .network import Host, Network
from .processes import Kind, Lab, eventually
from .resp import Argument, Connection, Error, Reply, fields

SERVER_PORT, SENTINEL_PORT = 6379, 26379
PIPELINE = 8
# Sentinel at twice its usual pace or more. The first two keep the proportion that the manual asks for.
DOWN_AFTER_MS = 3000
PERIODS_MS = {"ping-period": 500, "info-period": 500, "publish-period": 300, "ask-period": 200}
FAILOVER_TIMEOUT_MS = 3000


class Fault(enum.StrEnum):
    KILL = "kill"
    """The primary gets SIGKILL, and later starts again as a primary."""
    ISOLATE = "isolate"
    """The primary is cut off from both replicas and most Sentinels."""
    SPLIT = "split"
    """The primary and one replica are cut off from the other replica and most Sentinels."""


@dataclasses.dataclass
class Outcome:
    rounds: int = 0
    acknowledged: int = 0
    lost: int = 0
    refused_but_kept: int = 0


def ask(host: Host, port: int, *command: Argument) -> Reply:
    """The reply, or `None` from a server that is down, hangs up or refuses."""
    with contextlib.suppress(OSError, Error), Connection(port, host.ip) as connection:
        connection.socket.settimeout(5)
        return connection.call(*command)
    return None


class Writer(threading.Thread):
    """Counts upwards on one server, whatever its role, and sets a bit for each number."""

    def __init__(self, host: Host) -> None:
        super().__init__(daemon=True)
        self.host, self._numbers = host, itertools.count()
        self.acknowledged: list[int] = []
        self.refused: list[int] = []

    def run(self) -> None:
        while True:
            with contextlib.suppress(OSError, ValueError), Connection(SERVER_PORT, self.host.ip) as server:
                while True:
                    time.sleep(0.005 if self._write(server) else 0.1)
            time.sleep(0.1)

    def _write(self, server: Connection) -> bool:
        numbers = list(itertools.islice(self._numbers, PIPELINE))
        replies = server.pipeline(["SETBIT", self.host.ip, number, 1] for number in numbers)
        for number, reply in zip(numbers, replies, strict=True):
            (self.refused if isinstance(reply, Error) else self.acknowledged).append(number)
        return not isinstance(replies[-1], Error)


class Group:
    def __init__(self, lab: Lab, seed: int, min_sync_replicas: int) -> None:
        self._random, self._min_sync_replicas = random.Random(seed), min_sync_replicas
        self._network = Network(lab, 6)
        self._servers, self._sentinels = self._network.hosts[:3], self._network.hosts[3:]
        self._processes = {}
        first = self._servers[0]
        for server in self._servers:
            self._start(server, *([] if server is first else ["--replicaof", first.ip, SERVER_PORT]))
        for sentinel in self._sentinels:
            self._start_sentinel(sentinel, first)
        self._writers = {server: Writer(server) for server in self._servers}
        for writer in self._writers.values():
            writer.start()

    def suffer(self, fault: Fault) -> None:
        primary = self._settle()
        replicas = [server for server in self._servers if server is not primary]
        if fault is Fault.KILL:
            self._processes[primary].kill()
        else:
            company = self._random.sample(replicas, 1 if fault is Fault.SPLIT else 0)
            witnesses = self._random.sample(self._sentinels, self._random.randint(0, 1))
            self._network.partition([primary, *company, *witnesses])
        eventually("a replica is promoted", lambda: any(self._role(it)[:1] == [b"master"] for it in replicas))
        if self._min_sync_replicas == 1:
            # One confirmation protects nothing if the old primary is back while it has a replica.
            old = primary.ip.encode()
            eventually("no replica follows the old one", lambda: all(old not in self._role(it) for it in replicas))
        time.sleep(self._random.random())
        if fault is Fault.KILL:
            self._start(primary)
        else:
            self._network.heal()

    def audit(self, rounds: int) -> Outcome:
        primary, outcome = self._settle(), Outcome(rounds)
        for host, writer in self._writers.items():
            acknowledged, refused = writer.acknowledged[:], writer.refused[:]
            [bits] = eventually("it is read", lambda key=host.ip: ask(primary, SERVER_PORT, "MGET", key))
            text = "".join(f"{byte:08b}" for byte in bits or b"")
            kept = {number for number, bit in enumerate(text) if bit == "1"}
            outcome.acknowledged += len(acknowledged)
            outcome.lost += len(set(acknowledged) - kept)
            outcome.refused_but_kept += len(kept.intersection(refused))
        return outcome

    def _settle(self) -> Host:
        """Waits until all agree on a primary that takes writes, and returns it."""
        before = {host: len(writer.acknowledged) for host, writer in self._writers.items()}

        def settled() -> Host | None:
            time.sleep(0.2)
            roles = {server: self._role(server) for server in self._servers}
            primary = next((server for server, role in roles.items() if role[:1] == [b"master"]), None)
            if primary is None or len(self._writers[primary].acknowledged) < before[primary] + 100:
                return None
            following = [b"slave", primary.ip.encode(), SERVER_PORT, b"connected"]
            is_followed = sum(role[:4] == following for role in roles.values()) == 2
            return primary if is_followed and all(_is_content(it, primary) for it in self._sentinels) else None

        return eventually("the group has settled", settled)

    def _role(self, server: Host) -> list[Reply]:
        return ask(server, SERVER_PORT, "ROLE") or []

    def _start(self, server: Host, *args: Argument) -> None:
        settings = {"bind": server.ip, "protected-mode": "no", "threads": 2, "shards": 4, "save": ""}
        settings |= {"appendonly": "yes", "min-sync-replicas": self._min_sync_replicas}
        flags = [word for name, value in settings.items() for word in (f"--{name}", value)]
        self._processes[server] = server.spawn(Kind.SKERRY.binary, *flags, *args)
        self._processes[server].await_log("Ready to accept")

    def _start_sentinel(self, host: Host, primary: Host) -> None:
        (host.dir / "sentinel.conf").write_text(
            f"bind {host.ip}\nprotected-mode no\nsentinel monitor main {primary.ip} {SERVER_PORT} 2\n"
            f"sentinel down-after-milliseconds main {DOWN_AFTER_MS}\n"
            f"sentinel failover-timeout main {FAILOVER_TIMEOUT_MS}\n"
        )
        host.spawn("redis-sentinel", host.dir / "sentinel.conf").await_log(r"\+monitor master")
        periods = itertools.chain.from_iterable(PERIODS_MS.items())
        assert ask(host, SENTINEL_PORT, "SENTINEL", "DEBUG", *periods) == "OK"


def _is_content(sentinel: Host, primary: Host) -> bool:
    """Whether a Sentinel takes `primary` for the primary, and sees everyone else in good health."""

    def seen(what: str, *names: str) -> list[tuple[Any, ...]]:
        views = ask(sentinel, SENTINEL_PORT, "SENTINEL", *what.split()) or []
        return [tuple(fields(view).get(name) for name in ("flags", *names)) for view in views]

    ip = primary.ip.encode()
    return (
        seen("MASTERS", "ip") == [(b"master", ip)]
        and seen("SENTINELS main") == [(b"sentinel",)] * 2
        and seen("REPLICAS main", "master-host", "master-link-status") == [(b"slave", ip, b"ok")] * 2
    )


def main(folder: str, seed: str, min_sync_replicas: str, *faults: str) -> None:
    with Lab(Path(folder)) as lab:
        group = Group(lab, int(seed), int(min_sync_replicas))
        for fault in faults:
            group.suffer(Fault(fault))
        outcome = group.audit(len(faults))
    (Path(folder) / "outcome.json").write_text(json.dumps(dataclasses.asdict(outcome)))


if __name__ == "__main__":
    main(*sys.argv[1:])
