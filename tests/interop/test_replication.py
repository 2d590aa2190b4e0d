"""Replication to and from real servers, redis-cli's replica modes, and failover led by Sentinel."""

import contextlib
import socket
import subprocess
import threading

import pytest
from support import Connection, Error, Generator, Kind, assert_same_contents, eventually, fill, free_port


class Cable:
    """A relay to a port, which can be cut and mended."""

    def __init__(self, target):
        self._target, self._sockets, self.is_whole = target, [], True
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def _accept(self):
        with contextlib.suppress(OSError):
            while near := self._listener.accept()[0]:
                if not self.is_whole:
                    near.close()
                    continue
                far = socket.create_connection(("127.0.0.1", self._target))
                self._sockets += [near, far]
                for ends in [(near, far), (far, near)]:
                    threading.Thread(target=self._carry, args=ends, daemon=True).start()

    def _carry(self, source, sink):
        with contextlib.suppress(OSError):
            while data := source.recv(65536):
                sink.sendall(data)

    def cut(self):
        self.is_whole = False
        while self._sockets:
            with contextlib.suppress(OSError), self._sockets.pop() as end:
                end.shutdown(socket.SHUT_RDWR)

    def close(self):
        self.cut()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()


def await_link(replica, status="up"):
    eventually(f"the link is {status}", lambda: replica.info().get("master_link_status") == status)


def await_caught_up(primary, replica):
    await_link(replica)
    offset = lambda server: server.info()["master_repl_offset"]  # noqa: E731
    eventually("the replica has caught up", lambda: offset(primary) == offset(replica))


def write_at_random(server, seed, newer):
    with server.connect() as writer:
        writer.pipeline(Generator(seed, newer=newer, unrepeatable=True).commands(3000))
    with server.connect() as writer, server.connect() as waiter:
        blocked = threading.Thread(target=waiter.call, args=["BLMOVE", "awaited", "moved", "LEFT", "RIGHT", 0])
        blocked.start()
        eventually("a client is blocked", lambda: server.info()["blocked_clients"] == "1")
        writer.pipeline([["RPUSH", "awaited", seed], ["SET", "brief", "v", "PX", 1]])
        blocked.join()
        eventually("the key has expired", lambda: writer.call("EXISTS", "brief") == 0)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        (Kind.REDIS, Kind.SKERRY),
        (Kind.REDIS_8, Kind.SKERRY),
        (Kind.VALKEY, Kind.SKERRY),
        (Kind.SKERRY, Kind.REDIS),
        (Kind.SKERRY, Kind.REDIS_8),
        (Kind.SKERRY, Kind.VALKEY),
        (Kind.SKERRY, Kind.SKERRY),
    ],
)
def test_contents_are_equal_after_a_broken_link(lab, seed, source, target):
    newer = Kind.REDIS not in (source, target)
    options = ["--rdb-version", 10] if target is Kind.REDIS else []
    primary = lab.start(source, "--repl-backlog-size", "16mb", "--repl-diskless-sync-delay", 0, *options)
    fill(primary)
    write_at_random(primary, seed, newer and target is Kind.SKERRY)
    # Redis and Valkey leave some changes out of their stream, such as a consumer that got nothing
    # and a string that a failed BITFIELD has grown. Their own replica shows what was sent.
    is_skerry = source is Kind.SKERRY
    model = primary if is_skerry else lab.start(source, "--replicaof", "127.0.0.1", primary.port)
    followers = [] if is_skerry else [model]
    with contextlib.closing(Cable(primary.port)) as cable:
        options = ["--shards", 7] if target is Kind.SKERRY else []
        replica = lab.start(target, "--replicaof", "127.0.0.1", cable.port, *options)
        followers.append(replica)
        for follower in followers:
            await_link(follower)
        write_at_random(primary, seed + 1, newer)
        cable.cut()
        await_link(replica, "down")
        write_at_random(primary, seed + 2, newer)
        cable.is_whole = True
        for follower in followers:
            await_caught_up(primary, follower)
    assert_same_contents(model, replica)
    assert (primary.info()["sync_full"], primary.info()["sync_partial_ok"]) == (str(len(followers)), "1")
    assert "failed here" not in replica.process.log()


def test_the_documented_move_from_redis_and_back(lab, redis7):
    fill(redis7)
    redis7.call("CONFIG", "SET", "repl-diskless-sync-delay", 0)
    skerry = lab.start(Kind.SKERRY, "--replicaof", "127.0.0.1", redis7.port, "--rdb-version", 10)
    for old, new in [(redis7, skerry), (skerry, redis7)]:
        await_link(new)
        eventually("the replica is online", lambda: "state=online" in old.info().get("slave0", ""))
        old.call("INCR", "moves")
        old.call("FAILOVER", "TO", "127.0.0.1", new.port)
        await_link(old)
        assert new.call("ROLE")[0] == b"master"
    assert redis7.call("GET", "moves") == b"2"
    await_caught_up(redis7, skerry)
    assert_same_contents(redis7, skerry)


@pytest.mark.parametrize("diskless", ["yes", "no"])
def test_redis_cli_downloads_a_snapshot(lab, diskless):
    skerry, folder = lab.start(Kind.SKERRY, "--repl-diskless-sync", diskless, "--rdb-version", 10), lab.folder()
    fill(skerry)
    subprocess.run(["redis-cli", "-p", str(skerry.port), "--rdb", folder / "dump.rdb"], check=True, timeout=60)
    copy = lab.start(Kind.REDIS, dir=folder)
    assert_same_contents(skerry, copy)


def test_redis_cli_follows_the_stream(lab, skerry):
    cli = lab.spawn("stdbuf", "-oL", "redis-cli", "-p", skerry.port, "--replica")
    cli.await_log("SYNC done")
    skerry.call("SADD", "s", "only")
    skerry.call("SPOP", "s")
    cli.await_log(r'"SADD","s","only"\n"SREM","s","only"')


def test_sentinel_promotes_a_replica_that_has_every_confirmed_write(lab):
    def start(*directives):
        folder, port = lab.folder(), free_port()
        (folder / "skerry.conf").write_text("\n".join(["# Kept by CONFIG REWRITE.", *directives, ""]))
        return lab.start(Kind.SKERRY, folder / "skerry.conf", "--port", port, dir=folder)

    primary = start()
    replicas = [start(f"replicaof 127.0.0.1 {primary.port}") for _ in range(2)]
    for replica in replicas:
        await_link(replica)
    sentinels = [start_sentinel(lab, primary.port) for _ in range(3)]
    for sentinel in sentinels:
        knows_all = {"num-slaves": b"2", "num-other-sentinels": b"2"}.items()
        eventually("Sentinel knows everyone", lambda: knows_all <= monitored(sentinel).items())

    with primary.connect() as client:
        for count in range(1, 201):
            assert client.pipeline([["INCR", "confirmed"], ["WAIT", 2, 0]]) == [count, 2]
    primary.kill()
    new_port = lambda: int(monitored(sentinels[0])["port"])  # noqa: E731
    eventually("Sentinel has failed over", lambda: new_port() != primary.port)
    [successor] = [replica for replica in replicas if replica.port == new_port()]
    assert successor.call("INCR", "confirmed") == 201
    rewritten = (successor.dir / "skerry.conf").read_text()
    assert "# Kept by" in rewritten and "\nreplicaof" not in rewritten

    primary.restart()
    new_role = [b"slave", b"127.0.0.1", successor.port]
    eventually("the old primary follows", lambda: ask(primary, "ROLE")[:3] == new_role)
    for server in {primary, *replicas} - {successor}:
        eventually("it has the new write", lambda: ask(server, "GET", "confirmed") == b"201")
    with pytest.raises(Error, match="READONLY"):
        primary.call("SET", "k", "v")


def ask(server, *command):
    """Sentinel closes every client connection of a server that it reconfigures."""
    with contextlib.suppress(ConnectionError):
        return server.call(*command)
    return []


def start_sentinel(lab, primary_port):
    folder, port = lab.folder(), free_port()
    (folder / "sentinel.conf").write_text(
        f"bind 127.0.0.1\nport {port}\nsentinel monitor main 127.0.0.1 {primary_port} 2\n"
        "sentinel down-after-milliseconds main 2000\nsentinel failover-timeout main 5000\n"
    )
    lab.spawn("redis-sentinel", folder / "sentinel.conf", cwd=folder).await_log(r"\+monitor master")
    return port


def monitored(sentinel_port):
    with Connection(sentinel_port) as sentinel:
        fields = sentinel.call("SENTINEL", "MASTER", "main")
    return {name.decode(): value for name, value in zip(fields[::2], fields[1::2])}
