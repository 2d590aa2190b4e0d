"""Cluster mode with stock tools and clients, and beside Redis and Valkey in one cluster."""

import itertools
import signal
import subprocess

import pytest

from support import ROOT, Kind, Lab, Process, Server, assert_same_contents, eventually, run
from support.cluster import Load, Nodes, address, manage, node_id, node_port, role, start_node, view
from test_tls import new_authority, settings

SKERRY = Kind.SKERRY


def reshard(source: Server, target: Server, slots: int) -> None:
    ends = ["--cluster-from", node_id(source), "--cluster-to", node_id(target)]
    manage("reshard", address(source), *ends, "--cluster-slots", slots)


def move_slot(slot: int, source: Server, target: Server) -> None:
    """Begins the move, and leaves it to `fix` to finish."""
    target.call("CLUSTER", "SETSLOT", slot, "IMPORTING", node_id(source))
    source.call("CLUSTER", "SETSLOT", slot, "MIGRATING", node_id(target))
    manage("fix", address(source))
    assert source.call("CLUSTER", "COUNTKEYSINSLOT", slot) == 0


def test_redis_cli_manages_a_cluster_under_load(lab: Lab, full: bool) -> None:
    nodes = Nodes(start_node(lab, SKERRY) for _ in range(6))
    manage("create", *map(address, nodes), "--cluster-replicas", 1)
    nodes.settle()
    first, newcomer = nodes[0], start_node(lab, SKERRY)
    with Load(nodes).running() as load:
        manage("add-node", address(newcomer), address(first))
        nodes.append(newcomer)
        nodes.settle()
        reshard(first, newcomer, 100)
        nodes.settle()
        weight = f"{node_id(newcomer)}={1 if full else 0.03}"
        manage("rebalance", address(first), "--cluster-weight", weight)
        assert newcomer.call("DBSIZE") > 0
        nodes.settle()
        move_slot(3300, first, nodes[1])
        nodes.settle()
        manage("rebalance", address(first), "--cluster-weight", f"{node_id(newcomer)}=0")
        nodes.settle()
        leaver = node_id(newcomer)
        manage("del-node", address(first), leaver)
        nodes.remove(newcomer)
    assert "All 16384 slots covered" in manage("check", address(first), "--cluster-search-multiple-owners")
    assert load.missing() == set() and not any(leaver in view(node) for node in nodes)


def check_jobs(jobs: Process) -> None:
    """Waits for more work to be done, and then for all of it to be checked."""
    rounds, checks = (jobs.log().count(word) for word in ("round", "checked"))
    eventually("more jobs are added", lambda: jobs.log().count("round") >= rounds + 2)
    jobs.signal(signal.SIGUSR2)
    eventually("they are checked", lambda: jobs.log().count("checked") > checks)


def test_clients_run_through_a_reshard_and_a_killed_primary(lab: Lab) -> None:
    nodes = Nodes.create(lab, [SKERRY] * 3, [SKERRY] * 3)
    source, target, heir = nodes[0], nodes[1], nodes[4]
    jobs = lab.spawn(
        "node", "node/cluster-jobs.js", *(node.port for node in nodes), cwd=ROOT / "tests/interop"
    )
    with Load(nodes).running() as load:
        check_jobs(jobs)
        reshard(source, target, 200)
        nodes.settle()
        move_slot(3300, source, target)
        check_jobs(jobs)
        # Replication is asynchronous, so the replica is let catch up.
        target.call("CLIENT", "PAUSE", 60_000, "WRITE")
        end = int(target.info()["master_repl_offset"])
        eventually("it has all", lambda: int(heir.info()["slave_repl_offset"]) >= end)
        nodes.fail_over(target, heir)
        target.restart()
        check_jobs(jobs)
    assert load.missing() == set()


def test_a_redis_cluster_becomes_skerry_node_by_node(lab: Lab, full: bool) -> None:
    nodes = Nodes.create(lab, [Kind.REDIS] * 3, [Kind.REDIS] * 3)
    with Load(nodes).running() as load:
        for primary, replica in [*zip(nodes[:3], nodes[3:], strict=True)][: 3 if full else 1]:
            heir, spare = start_node(lab, SKERRY), start_node(lab, SKERRY)
            nodes.add_replicas([(heir, primary), (spare, primary)])
            heir.call("CLUSTER", "FAILOVER")
            eventually("the primary has stepped down", lambda old=primary: role(old) == "slave")
            nodes.settle()
            for old in (primary, replica):
                manage("del-node", address(heir), node_id(old))
                old.kill()
                nodes.remove(old)
            load.await_progress()
    assert load.missing() == set() and [node.kind for node in nodes].count(SKERRY) == (6 if full else 2)
    assert all(len(view(node)) == 6 for node in nodes)


@pytest.mark.parametrize("kind", [Kind.VALKEY, Kind.REDIS_8])
def test_slots_and_messages_pass_to_and_from_a_peer(lab: Lab, kind: Kind) -> None:
    nodes = Nodes.create(lab, [SKERRY, kind], [kind, SKERRY])
    skerry, peer, *replicas = nodes
    with Load(nodes).running() as load:
        skerry.call("HSET", "{b}", "field", "value")
        skerry.call("HEXPIRE", "{b}", 1000, "FIELDS", 1, "field")
        for source, target in [(skerry, peer), (peer, skerry)]:
            move_slot(3300, source, target)
            nodes.settle()
            assert target.call("HTTL", "{b}", "FIELDS", 1, "field")[0] > 0
    assert load.missing() == set()
    for primary, replica in zip((skerry, peer), replicas, strict=True):
        eventually("it has all", lambda a=primary, b=replica: a.call("DBSIZE") == b.call("DBSIZE"))
    for listener, speaker in itertools.permutations((skerry, peer)):
        with listener.connect() as connection:
            connection.call("SUBSCRIBE", "news")
            speaker.call("PUBLISH", "news", "hello")
            assert connection.receive()[2] == b"hello"


def test_a_mixed_cluster_elects_across_kinds(lab: Lab, full: bool) -> None:
    """With three primaries, each election needs the votes of both the others."""
    nodes = Nodes.create(lab, [Kind.VALKEY, SKERRY, SKERRY], [SKERRY, Kind.VALKEY, Kind.REDIS_8])
    primaries, replicas = nodes[:3], nodes[3:]
    for at, key in ((2, "a"), (0, "b"), (1, "c"))[: 3 if full else 2]:
        with primaries[at].connect() as connection:
            assert connection.pipeline([("SET", key, "kept"), ("WAIT", 1, 0)]) == ["OK", 1]
        nodes.fail_over(primaries[at], replicas[at])
        assert replicas[at].call("GET", key) == b"kept"


def test_a_node_carries_on_from_redis_s_files_and_back(lab: Lab) -> None:
    nodes = Nodes.create(lab, [Kind.REDIS_8, SKERRY, SKERRY])
    node, name = nodes[0], node_id(nodes[0])
    node.call("SET", "b", "kept")
    for kind in (SKERRY, Kind.REDIS_8):
        node.call("SAVE")
        node.kind, node.binary = kind, kind.binary
        node.restart()
        nodes.settle()
        assert (node_id(node), node.call("GET", "b")) == (name, b"kept")


def test_migrate_finds_a_payload_that_redis_7_0_reads(skerry: Server, redis7: Server) -> None:
    for command in (("SADD", "set", "a"), ("XADD", "stream", "1-1", "f", "v"), ("SET", "string", "v")):
        skerry.call(*command)
    skerry.call("MIGRATE", "127.0.0.1", redis7.port, "", 0, 60_000, "COPY", "KEYS", "set", "stream", "string")
    assert_same_contents(skerry, redis7)


def test_the_bus_and_migrate_use_tls(lab: Lab) -> None:
    pki, ports = new_authority(lab), [node_port() for _ in range(3)]
    secure = ["--tls-cluster", "yes", "--tls-replication", "yes", *settings(pki, pki)]
    kinds = (SKERRY, SKERRY, Kind.REDIS)
    nodes = Nodes(
        start_node(lab, kind, "--tls-port", port, *secure) for kind, port in zip(kinds, ports, strict=True)
    )
    cli = [
        "redis-cli",
        "--tls",
        "--cacert",
        pki / "ca.crt",
        "--cert",
        pki / "node.crt",
        "--key",
        pki / "node.key",
    ]
    run(*cli, "--cluster", "create", *(f"127.0.0.1:{port}" for port in ports), "--cluster-yes")
    nodes.settle()
    # Slot 0, which is the first to go.
    nodes[0].call("SET", "06S", "moved")
    ends = ["--cluster-from", node_id(nodes[0]), "--cluster-to", node_id(nodes[2])]
    run(*cli, "--cluster", "reshard", f"127.0.0.1:{ports[0]}", *ends, "--cluster-slots", 1, "--cluster-yes")
    assert run(*cli, "-p", ports[1], "GET", "06S").strip() == f"MOVED 0 127.0.0.1:{ports[2]}"
    plain = subprocess.check_output(["redis-cli", "-c", "-p", str(nodes[1].port), "GET", "06S"], text=True)
    assert plain == "moved\n"
