"""Prometheus, promtool and redis_exporter against a live server, with the files in config/."""

import json
import re
import subprocess
import urllib.parse
import urllib.request

import pytest
from support import ROOT, Kind, eventually, free_port
from support.cluster import start_node

PROMETHEUS = ROOT / "config/prometheus"
DASHBOARD = ROOT / "config/grafana/skerry.json"
AWKWARD_KEY = 'jobs:"a\\b"\n'


def get(port, path):
    """The body, or nothing while the port is not serving yet."""
    try:
        with urllib.request.urlopen(f"http://127.0.0.1:{port}{path}") as response:
            return response.read().decode()
    except OSError:
        return ""


def names_in(page):
    return set(re.findall(r"^(\w+)[ {]", page, re.MULTILINE))


@pytest.fixture
def pair(lab):
    """A primary and its replica, with some of everything that is measured."""
    options = ["--metrics-port", 0, "--appendonly", "yes", "--metrics-stream-pattern", "jobs:*"]
    primary = lab.start(Kind.SKERRY, *options)
    replica = lab.start(Kind.SKERRY, *options, "--replicaof", "127.0.0.1", primary.port)
    primary.call("XADD", AWKWARD_KEY, "*", "a", "b")
    primary.call("XGROUP", "CREATE", AWKWARD_KEY, "workers", 0)
    primary.connect().pipeline([["SET", "k", "v"], ["LPOP", "k"]])
    eventually("the replica is ready", lambda: get(replica.metrics_port, "/readyz"))
    eventually("the stream is measured", lambda: "_lag{db" in get(primary.metrics_port, "/metrics"))
    return primary, replica


def test_promtool_accepts_the_config_and_the_rules_pass_their_tests():
    subprocess.run(["promtool", "check", "config", "prometheus.yml"], cwd=PROMETHEUS, check=True)
    subprocess.run(["promtool", "test", "rules", "alerts_test.yml"], cwd=PROMETHEUS, check=True)


def test_the_page_is_clean_and_has_every_metric_in_use(lab, pair):
    node = start_node(lab, Kind.SKERRY, "--metrics-port", 0)
    pages = [get(server.metrics_port, "/metrics") for server in (*pair, node)]
    for page in pages:
        lint = subprocess.run(["promtool", "check", "metrics"], input=page, text=True, capture_output=True)
        assert (lint.returncode, lint.stdout + lint.stderr) == (0, "")
    files = DASHBOARD.read_text() + (PROMETHEUS / "alerts.yml").read_text()
    used = set(re.findall(r"\b(?:redis|skerry)_\w+", files))
    assert len(used) > 20 and used - names_in("".join(pages)) == set()


def test_prometheus_scrapes_the_server_and_runs_the_dashboard(lab, pair):
    primary, folder, port = pair[0], lab.folder(), free_port()
    config = (PROMETHEUS / "prometheus.yml").read_text()
    config = config.replace(":9121", f":{primary.metrics_port}").replace("15s", "1s")
    (folder / "prometheus.yml").write_text(config.replace("alerts.yml", str(PROMETHEUS / "alerts.yml")))
    flags = [f"--web.listen-address=127.0.0.1:{port}", f"--storage.tsdb.path={folder}/data"]
    lab.spawn("prometheus", f"--config.file={folder}/prometheus.yml", *flags)

    def query(expression):
        body = get(port, "/api/v1/query?" + urllib.parse.urlencode({"query": expression}))
        return json.loads(body)["data"]["result"] if body else None

    [stream] = eventually("there is a scrape", lambda: query("redis_stream_length"))
    assert (stream["metric"]["stream"], stream["value"][1]) == (AWKWARD_KEY, "1")
    assert query('redis_commands_total{cmd="set"}')[0]["value"][1] == "1"
    for panel in json.loads(DASHBOARD.read_text())["panels"]:
        for target in panel["targets"]:
            expression = target["expr"].replace("$instance", ".*").replace("$__rate_interval", "1m")
            assert query(expression) is not None, expression


def test_redis_exporter_runs_without_error_and_uses_the_same_names(lab, pair):
    for server in pair:
        port = free_port()
        flags = [f"-redis.addr={server.url}", f"-web.listen-address=127.0.0.1:{port}"]
        exporter = lab.spawn("prometheus-redis-exporter", *flags, "-check-streams=jobs:*")
        page = eventually("the exporter serves", lambda: get(port, "/metrics"))
        assert "\nredis_up 1\n" in page and 'redis_exporter_last_scrape_error{err=""} 0' in page
        assert "level=error" not in exporter.log()
        own = {name for name in names_in(get(server.metrics_port, "/metrics")) if name.startswith("redis_")}
        # This release of the exporter is older than that gauge.
        assert own - names_in(page) <= {"redis_stream_group_lag"}
