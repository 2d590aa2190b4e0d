"""Hosts on a network that can be partitioned, inside network namespaces.

`ISOLATED` starts a program in a namespace of its own, from which nothing outside can be reached.
There it makes a `Network`. No namespace has a name, so each goes with its last process.
"""

from collections.abc import Collection
from pathlib import Path

from .processes import Lab, Process, run
from .resp import Argument

_MORTAL = ["setpriv", "--pdeathsig", "KILL"]
ISOLATED = [*_MORTAL, "unshare", "--map-root-user", "--net"]


class Host:
    def __init__(self, lab: Lab, number: int) -> None:
        self._lab, self.ip, self.dir = lab, f"10.0.0.{number}", lab.folder()
        keeper = lab.spawn(*_MORTAL, "unshare", "--net", "sh", "-c", "echo ready; exec sleep infinity")
        keeper.await_log("ready")
        self._inside = ["nsenter", "--target", str(keeper.pid), "--net"]
        _ip(f"link add name port{number} type veth peer name uplink netns {keeper.pid}")
        _ip(f"link set dev port{number} master switch up")
        _ip(f"address add {self.ip}/24 dev uplink\nlink set dev uplink up\nlink set dev lo up", *self._inside)

    def spawn(self, *command: Argument | Path) -> Process:
        return self._lab.spawn(*_MORTAL, *self._inside, *command, cwd=self.dir)

    def ignore(self, others: Collection["Host"]) -> None:
        """Drops every packet from `others`, and from no other host."""
        drops = "".join(f"ip saddr {other.ip} drop;" for other in others)
        rules = f"flush ruleset\ntable ip cut {{ chain in {{ type filter hook input priority 0; {drops} }}; }}\n"
        run(*self._inside, "nft", "--file", "-", input=rules.encode())


class Network:
    """The calling process reaches every host, whatever the partition."""

    def __init__(self, lab: Lab, hosts: int) -> None:
        assert run("ip", "route", "show", "table", "all") == "", "this process is not isolated"
        _ip("link add name switch type bridge\naddress add 10.0.0.254/24 dev switch\nlink set dev switch up")
        self.hosts = [Host(lab, number) for number in range(1, hosts + 1)]

    def partition(self, side: Collection[Host]) -> None:
        rest = [host for host in self.hosts if host not in side]
        for host in [*side, *rest]:
            host.ignore(rest if host in side else side)

    def heal(self) -> None:
        self.partition([])


def _ip(commands: str, *prefix: str) -> None:
    run(*prefix, "ip", "-batch", "-", input=f"{commands}\n".encode())
