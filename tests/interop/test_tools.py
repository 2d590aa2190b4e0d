"""redis-cli in each of its modes, redis-benchmark, and the load test."""

import csv
import os
import pty
import re
import select
import subprocess
import termios
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import pytest

from support import Kind, Server, fill, run
from support.resp import PATIENCE_S, Argument, encode


def cli(server: Server, *args: Argument, input: bytes = b"") -> str:
    return run("redis-cli", "-p", server.port, *args, input=input)


class Terminal:
    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._screen = descriptor, b""

    def type(self, keys: str) -> None:
        os.write(self._descriptor, keys.encode())

    def expect(self, pattern: str) -> None:
        while not (found := re.search(pattern.encode(), self._screen)):
            assert select.select([self._descriptor], [], [], PATIENCE_S)[0], self._screen
            self._screen += os.read(self._descriptor, 4096)
        self._screen = self._screen[found.end() :]


@contextmanager
def cli_on_terminal(server: Server, *args: str) -> Iterator[Terminal]:
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (50, 200))
    env = {**os.environ, "TERM": "xterm", "REDISCLI_HISTFILE": os.devnull}
    command = ["redis-cli", "-p", str(server.port), *args]
    with subprocess.Popen(command, stdin=theirs, stdout=theirs, stderr=theirs, env=env) as child:
        try:
            yield Terminal(ours)
        finally:
            child.kill()
            os.close(ours)
            os.close(theirs)


def test_the_prompt_has_hints_and_help(skerry: Server) -> None:
    with cli_on_terminal(skerry) as terminal:
        terminal.expect(r":\d+> ")
        terminal.type("set ")
        terminal.expect(r"key value \[NX\|XX")
        terminal.type("greeting hello\r")
        terminal.expect(r"(?s)OK.*> ")
        terminal.type("help xadd\r")
        terminal.expect(r"(?s)summary:.*since:.*5\.0\.0.*group:.*stream")


def test_pipe(skerry: Server) -> None:
    commands = b"".join(encode(["SET", f"key:{i}", i]) for i in range(20_000))
    assert "errors: 0, replies: 20000" in cli(skerry, "--pipe", input=commands)
    assert skerry.call("DBSIZE") == 20_000


def test_scan(skerry: Server) -> None:
    skerry.connect().pipeline(("SET", f"{kind}:{i}", i) for kind in "ab" for i in range(1000))
    assert set(cli(skerry, "--scan", "--pattern", "a:*").split()) == {f"a:{i}" for i in range(1000)}


@pytest.mark.parametrize("mode", ["--bigkeys", "--memkeys"])
def test_biggest_keys(skerry: Server, mode: str) -> None:
    fill(skerry, size=10_000)
    report = cli(skerry, "-n", 3, mode).split("-- summary --")[1]
    for kind in ("list", "set", "hash", "zset", "stream"):
        assert re.search(rf"""Biggest +{kind} found '"large:""", report), report


def test_stat(skerry: Server) -> None:
    skerry.call("MSET", "a", 1, "b", 2)
    with cli_on_terminal(skerry, "--stat") as terminal:
        terminal.expect(r"\n2 +[\d.]+[KM] +\d +0 +\d+ \(\+0\) +\d")


def test_latency(skerry: Server) -> None:
    least, most, mean, samples = map(float, cli(skerry, "--latency", "-i", 0.2).split())
    assert least <= mean <= most and samples > 0


def test_redis_benchmark_finishes_its_default_run_without_a_warning(skerry: Server, full: bool) -> None:
    output = run("redis-benchmark", "-p", skerry.port, "--csv", "-n", 100_000 if full else 1000)
    _, *rows = csv.reader(output.splitlines())
    assert [len(row) for row in rows] == [8] * 20, output
    assert skerry.info()["total_error_replies"] == "0"


def loadtest(*args: Argument | Path) -> str:
    skerry = Path(Kind.SKERRY.binary)
    return run(skerry.with_name("loadtest"), "--skerry", skerry, *args)


def test_loadtest_runs_every_workload(tmp_path: Path) -> None:
    chart = tmp_path / "chart.svg"
    report = loadtest("all", "--keys", 1000, "--rounds", 1, "--seconds", 0.01, "--chart", chart)
    assert re.search(r"\| Throughput +\| +skerry .* Redis 7\.0.* Valkey 9\.1", report)
    labels = {element.text for element in ElementTree.parse(chart).iter()}
    assert "SET, 32 bytes, pipeline 64" in labels


def test_soak(full: bool) -> None:
    assert "longest wait for a PING" in loadtest("soak", "--soak-seconds", 120 if full else 10)
