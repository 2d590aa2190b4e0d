"""A Redis Cluster of any mix of servers, run by `redis-cli --cluster`, and a load to put on it."""

import contextlib
import itertools
import os
import re
import socket
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path

import redis

from .processes import Kind, Lab, Server, eventually, run
from .resp import PATIENCE_S, Argument

_BUS_OFFSET = 10_000
# Both ranges lie below the ports that the system hands out.
_PORTS = itertools.cycle(range(11_000 + os.getpid() % 40 * 250, 21_500))


def node_port() -> int:
    """A free port with a free bus port above it."""
    while True:
        port = next(_PORTS)
        with contextlib.suppress(OSError), socket.socket() as own, socket.socket() as bus:
            own.bind(("127.0.0.1", port))
            bus.bind(("127.0.0.1", port + _BUS_OFFSET))
            return port


def start_node(lab: Lab, kind: Kind, *args: Argument | Path) -> Server:
    timing = [
        "--cluster-node-timeout",
        3000,
        "--repl-diskless-sync-delay",
        0,
        "--repl-ping-replica-period",
        1,
    ]
    return lab.start(kind, "--cluster-enabled", "yes", "--port", node_port(), *timing, *args)


def address(node: Server) -> str:
    return f"127.0.0.1:{node.port}"


def node_id(node: Server) -> str:
    return node.call("CLUSTER", "MYID").decode()


def role(node: Server) -> str:
    return node.call("ROLE")[0].decode()


def manage(*words: Argument, answer: bytes = b"") -> str:
    return run("timeout", 2 * PATIENCE_S, "redis-cli", "--cluster", *words, "--cluster-yes", input=answer)


def view(node: Server) -> dict[str, list[str]]:
    """Each line of CLUSTER NODES, by its ID."""
    # Valkey takes Redis 8's secret for an address, and shows it with whatever bytes follow it.
    line = r"(?ms)^(\w{40}) (.*?) ([a-z,?]+ (?:-|\w{40}) \d+ \d+ \d+ [^\n]*)"
    found = re.findall(line, node.call("CLUSTER", "NODES").decode("latin-1"))
    return {name: [place, *rest.split()] for name, place, rest in found}


class Nodes(list[Server]):
    """The running members of one cluster."""

    @classmethod
    def create(cls, lab: Lab, primaries: Sequence[Kind], replicas: Sequence[Kind] = ()) -> "Nodes":
        """The replicas follow the primaries in turn."""
        nodes = cls(start_node(lab, kind) for kind in primaries)
        for at, node in enumerate(nodes):
            node.call("CLUSTER", "SET-CONFIG-EPOCH", at + 1)
            node.call(
                "CLUSTER", "ADDSLOTSRANGE", at * 16384 // len(nodes), (at + 1) * 16384 // len(nodes) - 1
            )
        nodes.add_replicas([(start_node(lab, kind), nodes[at]) for at, kind in enumerate(replicas)])
        return nodes

    def add_replicas(self, pairs: Sequence[tuple[Server, Server]]) -> None:
        self.extend(replica for replica, _ in pairs)
        for node, other in itertools.combinations(self, 2):
            if node_id(node) not in view(other):
                other.call("CLUSTER", "MEET", "127.0.0.1", node.port)
        self.settle()
        for replica, primary in pairs:
            replica.call("CLUSTER", "REPLICATE", node_id(primary))
        self.settle()

    def settle(self) -> None:
        """Waits until each node is up and in sync, and knows every other's role and slots."""

        def agrees() -> bool:
            views = {node_id(node): view(node) for node in self}
            return all(
                name in seen
                and not {"fail", "fail?", "handshake"} & {*seen[name][1].split(",")}
                and (seen[name][2], seen[name][6:]) == (own[name][2], own[name][6:])
                for (name, own), seen in itertools.product(views.items(), views.values())
            ) and all(
                b"cluster_state:ok" in node.call("CLUSTER", "INFO")
                and node.info().get("master_link_status", "up") == "up"
                for node in self
            )

        eventually("the nodes agree", agrees)

    def fail_over(self, primary: Server, heir: Server) -> None:
        primary.kill()
        self.remove(primary)
        eventually("the replica has taken over", lambda: role(heir) == "master")
        self.settle()

    def client(self) -> redis.RedisCluster:
        seeds = [redis.cluster.ClusterNode("127.0.0.1", node.port) for node in self]
        retry = redis.retry.Retry(redis.backoff.ConstantBackoff(0.2), 5 * PATIENCE_S)
        return redis.RedisCluster(startup_nodes=seeds, socket_timeout=PATIENCE_S, retry=retry)


class Load:
    """Adds numbers to sets through redis-py. That may be repeated, as a client's retry would."""

    KEYS = 300

    def __init__(self, nodes: Nodes) -> None:
        self._nodes, self._stop = nodes, threading.Event()
        self.written = 0

    @contextlib.contextmanager
    def running(self) -> Iterator["Load"]:
        self._stop.clear()
        self._thread = threading.Thread(target=self._write, daemon=True)
        self._thread.start()
        try:
            self.await_progress()
            yield self
            self.await_progress()
        finally:
            self._stop.set()
        self._thread.join(PATIENCE_S)

    def await_progress(self) -> None:
        goal = self.written + self.KEYS
        eventually("every key has been written", lambda: self.written >= goal or not self._thread.is_alive())
        assert self._thread.is_alive()

    def _write(self) -> None:
        with self._nodes.client() as client:
            while not self._stop.wait(0.001):
                client.sadd(f"numbers:{self.written % self.KEYS}", self.written)
                self.written += 1

    def missing(self) -> set[int]:
        with self._nodes.client() as client:
            found = {int(number) for key in range(self.KEYS) for number in client.smembers(f"numbers:{key}")}
        return set(range(self.written)) - found
