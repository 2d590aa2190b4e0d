"""Skerry in Redis's place, started as charts, operators, packages and compose files start Redis.

The files and flags are of those kinds. Ports, addresses and folders are the test's own.
"""

import os
import shlex
from pathlib import Path

import pytest
import redis

from support import ROOT, Kind, Lab, Process, eventually, free_port, run
from support.resp import PATIENCE_S

PASSWORD = "--s3cret #1"


class Container:
    """The image's entry point and links, with a folder for /data."""

    def __init__(self, lab: Lab) -> None:
        self._lab, self.data, self.port = lab, lab.folder(), free_port()
        self.programs = lab.folder()
        for name in ("skerry", "redis-server", "valkey-server"):
            (self.programs / name).symlink_to(Kind.SKERRY.binary)

    def write(self, name: str, text: str) -> Path:
        path = self.data / name
        path.write_text(text.replace("$PORT", str(self.port)).replace("$DATA", str(self.data)))
        return path

    def run(self, command: str) -> Process:
        env = {
            "PATH": f"{self.programs}:{os.environ['PATH']}",
            "REDIS_PASSWORD": PASSWORD,
            "SKERRY_BIND": "127.0.0.1",
            "SKERRY_PORT": str(self.port),
            "SKERRY_THREADS": "2",
        }
        entry_point = ROOT / "config/docker-entrypoint.sh"
        process = self._lab.spawn(entry_point, *shlex.split(command), cwd=self.data, env=env)
        process.await_log(r"\* Ready to accept connections")
        return process

    def client(self, password: str | None = None) -> redis.Redis:
        return redis.Redis(
            "127.0.0.1", self.port, password=password, decode_responses=True, socket_timeout=PATIENCE_S
        )


@pytest.mark.parametrize(
    ("command", "settings"),
    [
        ("", {"appendonly": "no"}),
        ("--appendonly yes", {"appendonly": "yes"}),
        ("redis-server --save 20 1 --loglevel notice", {"save": "20 1"}),
        ("valkey-server --save 30 1 --io-threads 4", {"save": "30 1"}),
        ("""redis-server --save '""' --appendonly no""", {"save": ""}),
        ("""redis-server --save "''" --maxmemory 256mb""", {"save": "", "maxmemory": "268435456"}),
        ("redis-server '--save 60 1' '--maxmemory-policy allkeys-lru'", {"save": "60 1"}),
        ("redis-server --save --appendonly yes --", {"save": "", "appendonly": "yes"}),
        ("""sh -c 'exec redis-server --requirepass "$REDIS_PASSWORD"'""", {"requirepass": PASSWORD}),
        ("""sh -c 'echo "hz 20" >piped; exec valkey-server --timeout 90 - <piped'""", {"hz": "20"}),
    ],
)
def test_a_compose_command(lab: Lab, command: str, settings: dict[str, str]) -> None:
    container = Container(lab)
    process = container.run(command)
    client = container.client(settings.get("requirepass"))
    assert client.config_get(*settings) == settings
    assert client.info()["process_id"] == process.pid


def test_a_config_file_alone_is_a_command(lab: Lab) -> None:
    container = Container(lab)
    container.write("settings", "hz 30")
    container.run("./settings")
    assert container.client().config_get("hz") == {"hz": "30"}


def test_the_links_have_a_version_that_test_tools_can_read(lab: Lab) -> None:
    for name in ("redis-server", "valkey-server"):
        assert run(Container(lab).programs / name, "--version").startswith("Redis server v=7.4.0 ")


def test_a_chart_that_starts_from_flags_and_includes(lab: Lab) -> None:
    common = 'loadmodule /opt/redis/modules/rejson.so\nappendonly yes\nsave ""\n'
    role = 'dir $DATA\nrename-command FLUSHDB ""\nrename-command FLUSHALL ""\n'
    start = """#!/bin/bash
        ARGS=(--port $PORT --requirepass "$REDIS_PASSWORD" --masterauth "$REDIS_PASSWORD")
        exec redis-server "${ARGS[@]}" --include $DATA/common.conf --include $DATA/role.conf "$@"
    """
    primary, replica = Container(lab), Container(lab)
    for pod in (primary, replica):
        pod.write("common.conf", common)
        pod.write("role.conf", role)
        pod.write("start.sh", start)
    primary.run("bash start.sh")
    replica.run(f"bash start.sh --replicaof 127.0.0.1 {primary.port}")
    client = primary.client(PASSWORD)
    client.set("order", "paid")
    with pytest.raises(redis.ResponseError, match="unknown command"):
        client.flushall()
    eventually("the replica has the key", lambda: replica.client(PASSWORD).get("order") == "paid")


FILES = {
    "a chart with Sentinel": """
        dir "$DATA"
        port $PORT
        rename-command FLUSHDB ""
        rename-command FLUSHALL ""
        maxmemory 0
        maxmemory-policy volatile-lru
        min-replicas-max-lag 5
        min-replicas-to-write 0
        rdbchecksum yes
        repl-diskless-sync yes
        save ""
        slave-announce-port $PORT
        slave-announce-ip 127.0.0.1
    """,
    "an operator": """
        tcp-keepalive 60
        daemonize no
        supervised no
        pidfile $DATA/redis.pid
        ignore-warnings ARM64-COW-BUG
        save 900 1
        save 300 10
        user pinger -@all +ping on >probe
        user app on >app ~* &* db=0,1 +@all -@dangerous -@json
        rename-command "debug" "9f2c1d7e5b8a4c3f9f2c1d7e5b8a4c3f9f2c1d7e"
        rename-command "module" ""
        shutdown-on-sigterm nosave failover
        tls-protocols "TLSv1.1 TLSv1.2 TLSv1.3"
        tls-ciphers DEFAULT:!MEDIUM
    """,
    "configuration management": """
        supervised auto
        syslog-enabled no
        syslog-ident redis_6379
        syslog-facility USER
        slave-serve-stale-data yes
        hash-max-ziplist-entries 512
        list-max-ziplist-entries 512
        client-output-buffer-limit slave 256mb 64mb 60
        lua-time-limit 5000
        notify-keyspace-events ""
        save
    """,
}


@pytest.mark.parametrize("source", FILES)
def test_a_generated_file_starts_before_and_after_a_rewrite(lab: Lab, source: str) -> None:
    container = Container(lab)
    command = f"redis-server {container.write('redis.conf', FILES[source])}"
    process = container.run(command)
    client = container.client()
    before = client.config_get("*"), client.acl_list(), client.command_list()
    client.config_rewrite()
    process.kill()
    container.run(command)
    client = container.client()
    assert (client.config_get("*"), client.acl_list(), client.command_list()) == before


def test_debians_file_starts_as_its_unit_starts_it(lab: Lab) -> None:
    package = Container(lab)
    own = "--dir . --pidfile pid --logfile '' --supervised systemd --daemonize no"
    # Only its owner can read the installed copy.
    text = run(*([] if os.geteuid() == 0 else ["sudo"]), "cat", "/etc/redis/redis.conf")
    package.run(f"redis-server {package.write('redis.conf', text)} {own}")
    assert package.client().ping()


@pytest.mark.parametrize("peer", [Kind.REDIS, Kind.REDIS_8, Kind.VALKEY])
def test_every_setting_of_a_peer_is_accepted_at_its_default(lab: Lab, peer: Kind) -> None:
    settings = lab.start(peer).redis(decode_responses=True).config_get("*")
    flags = [word for name, value in settings.items() if name != "port" for word in (f"--{name}", value)]
    assert lab.start(Kind.SKERRY, *flags).call("DBSIZE") == 0


def test_the_log_of_a_stock_server_with_renames_replays(lab: Lab) -> None:
    flags = ["--appendonly", "yes", "--rename-command", "SET", "put", "--rename-command", "DEL", ""]
    stock = lab.start(Kind.REDIS, *flags)
    follower = lab.start(Kind.SKERRY, *flags, "--replicaof", "127.0.0.1", stock.port)
    stock.call("CONFIG", "SET", "repl-diskless-sync-delay", 0)
    eventually("the link is up", lambda: follower.info()["master_link_status"] == "up")
    stock.call("put", "order", "paid")
    eventually("the replica has the key", lambda: follower.call("GET", "order") == b"paid")
    stock.stop()
    assert lab.start(Kind.SKERRY, *flags, dir=stock.dir).call("GET", "order") == b"paid"


def test_the_systemd_unit_starts_the_sample_file(lab: Lab) -> None:
    lines = (ROOT / "config/skerry.service").read_text().splitlines()
    unit = dict(line.split("=", 1) for line in lines if "=" in line)
    command = unit["ExecStart"].replace("/usr/local/bin/", "").replace("/etc/skerry", str(ROOT / "config"))
    service = Container(lab)
    service.run(command)
    assert (unit["Type"], service.client().config_get("supervised")) == ("notify", {"supervised": "systemd"})
