"""The Dockerfile and the Kubernetes manifests."""

import json
import subprocess

import pytest
import redis
import yaml

from support import ROOT, Lab, eventually
from support.kubernetes import Cluster, Pod, render


def test_the_dockerfile_passes_hadolint() -> None:
    subprocess.run(["hadolint", "--failure-threshold", "style", ROOT / "Dockerfile"], check=True)


@pytest.mark.parametrize("overlay", ["base", "high-availability", "cluster"])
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
