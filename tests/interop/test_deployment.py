"""The Dockerfile and the Kubernetes manifests."""

import contextlib
import itertools
import json
import subprocess
import threading
from collections.abc import Iterator

import pytest
import redis
import yaml

from support import ROOT, Lab, eventually
from support.kubernetes import Cluster, Pod, render


def test_the_dockerfile_passes_hadolint() -> None:
    subprocess.run(["hadolint", "--failure-threshold", "style", ROOT / "Dockerfile"], check=True)


@pytest.mark.parametrize("overlay", ["base", "high-availability", "synchronous", "cluster"])
def test_the_manifests_match_the_kubernetes_schemas(lab: Lab, overlay: str) -> None:
    path, manifests = lab.folder() / "rendered.yaml", render(lab, overlay)
    path.write_text(yaml.safe_dump_all(manifests))
    report = subprocess.check_output(["kubernetes-validate", "--strict", path], text=True)
    assert report.count("passed for resource") == len(manifests), report


def test_the_base_is_guarded_scraped_and_durable(lab: Lab) -> None:
    cluster = Cluster(lab, "base")
    cluster.start()
    [pod] = cluster.pods.values()
    with pytest.raises(redis.AuthenticationError):
        pod.client(password=None).ping()
    assert pod.client().info()["maxmemory"] > 0
    assert {json.loads(line)["level"] for line in pod.process.log().splitlines()} == {"INFO"}

    [monitor] = render(lab, "service-monitor")
    [endpoint], wanted = monitor["spec"]["endpoints"], monitor["spec"]["selector"]["matchLabels"]
    [service] = [found for found in cluster.all("Service") if found["metadata"].get("labels") == wanted]
    [port] = [port for port in service["spec"]["ports"] if port["name"] == endpoint["port"]]
    assert "\nredis_up 1" in pod.get(port["targetPort"], endpoint["path"])

    pod.client().set("order", "paid")
    pod.terminate()
    pod.start()
    pod.await_probes()
    assert pod.client().get("order") == "paid"


def test_a_primary_that_returns_empty_rejoins_as_a_replica(lab: Lab) -> None:
    cluster = Cluster(lab, "high-availability")
    cluster.start()
    first = await_one_primary(cluster)
    assert first.name == "skerry-0"
    with first.client() as client:
        client.set("order", "paid")
        assert client.wait(2, 0) == 2

    # It is back before the Sentinels have noticed, which is the case that loses data.
    first.process.kill()
    first.lose_volume()
    first.start()
    first.await_probes()
    second = await_one_primary(cluster)
    assert second is not first
    assert [pod.client().get("order") for pod in pods_of(cluster, "skerry")] == ["paid"] * 3

    newcomer = cluster.pods["skerry-sentinel-0"]
    for sentinel in pods_of(cluster, "sentinel"):
        sentinel.terminate()
        if sentinel is newcomer:
            sentinel.lose_volume()
        sentinel.start()
        sentinel.await_probes()
        assert sentinel.client().sentinel_master("skerry")["ip"] == second.ip


def test_a_rolling_restart_under_load_takes_no_full_sync_and_loses_nothing(lab: Lab, full: bool) -> None:
    for overlay, wanted in [("high-availability", "0"), ("synchronous", "1")][: 2 if full else 1]:
        cluster = Cluster(lab, overlay)
        cluster.start()
        first, servers = await_one_primary(cluster), pods_of(cluster, "skerry")
        assert first.client().config_get("min-sync-replicas") == {"min-sync-replicas": wanted}
        first.client().config_resetstat()
        with writing_to(servers) as acknowledged:
            for pod in reversed(servers):
                pod.terminate()
                assert pod is not first or "Now a replica" in pod.process.log()
                goal = len(acknowledged) + 200
                eventually("writes go on without it", lambda: len(acknowledged) > goal)
                pod.start()
                pod.await_probes()
                primary = await_one_primary(cluster)
                assert primary.client().info()["sync_full"] == 0
        assert primary.client().smembers("numbers") >= set(map(str, acknowledged))
        sizes = lambda: {pod.client().scard("numbers") for pod in servers}  # noqa: E731
        eventually("the replicas have it all", lambda: len(sizes()) == 1)
        for pod in cluster.pods.values():
            pod.process.kill()


@contextlib.contextmanager
def writing_to(servers: list[Pod]) -> Iterator[list[int]]:
    """Offers numbers to every server, whatever its role, and lists those that were acknowledged."""
    acknowledged, numbers, is_over = [], itertools.count(), threading.Event()

    def write(client: redis.Redis) -> None:
        while not is_over.is_set():
            try:
                client.sadd("numbers", number := next(numbers))
                acknowledged.append(number)
            except redis.RedisError:
                is_over.wait(0.05)

    writers = [threading.Thread(target=write, args=[pod.client()]) for pod in servers]
    for writer in writers:
        writer.start()
    try:
        yield acknowledged
    finally:
        is_over.set()
        for writer in writers:
            writer.join()


def pods_of(cluster: Cluster, container: str) -> list[Pod]:
    return [pod for pod in cluster.pods.values() if pod.container["name"] == container]


def await_one_primary(cluster: Cluster) -> Pod:
    """Waits until two replicas follow one primary, and every Sentinel knows all of them."""

    def settled() -> Pod | None:
        views = [pod.client().sentinel_master("skerry") for pod in pods_of(cluster, "sentinel")]
        [primary] = [pod for pod in cluster.pods.values() if pod.ip == views[0]["ip"]]
        known = {(view["ip"], view["num-slaves"], view["num-other-sentinels"]) for view in views}
        others = [pod.client().info() for pod in pods_of(cluster, "skerry") if pod is not primary]
        links = {(info.get("master_host"), info.get("master_link_status")) for info in others}
        return primary if known == {(primary.ip, 2, 2)} and links == {(primary.ip, "up")} else None

    return eventually("there is one primary", settled)
