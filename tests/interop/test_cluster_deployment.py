"""The manifests of a cluster, and its metrics."""

import re
import urllib.request

import redis

from support import Kind, Lab, eventually, free_port
from support.cluster import start_node
from support.kubernetes import PASSWORD, Cluster, Pod


def await_three_pairs(pods: list[Pod]) -> None:
    def is_whole(pod: Pod) -> bool:
        client = pod.client()
        lines = client.execute_command("CLUSTER", "NODES").splitlines()
        info = client.info("replication")
        return (
            {line.split()[1].split(":")[0] for line in lines if " connected" in line}
            == {it.ip for it in pods}
            and len(lines) == 6
            and (info.get("master_link_status") == "up" or info["connected_slaves"] == 1)
        )

    for pod in pods:
        pod.await_probes()
    eventually("there are three primaries with a replica each", lambda: all(map(is_whole, pods)))


def connect(pod: Pod) -> redis.RedisCluster:
    return redis.RedisCluster(pod.ip, pod.port("redis"), password=PASSWORD)


def test_the_pods_form_a_cluster_and_survive_new_addresses_and_a_lost_volume(lab: Lab) -> None:
    deployment, keys = Cluster(lab, "cluster"), ["a", "b", "c"]
    pods = list(deployment.pods.values())
    deployment.start()
    await_three_pairs(pods)
    with connect(pods[0]) as client:
        client.mset_nonatomic(dict.fromkeys(keys, "kept"))

    for number, pod in enumerate(pods):
        pod.terminate()
        pod.ip = f"127.0.0.{30 + number}"
    deployment.start()
    await_three_pairs(pods)

    primary = next(pod for pod in pods if pod.client().info("replication")["role"] == "master")
    primary.process.kill()
    primary.lose_volume()
    primary.start()
    await_three_pairs(pods)
    with connect(primary) as client:
        assert client.mget_nonatomic(keys) == [b"kept"] * 3


def test_the_metrics_have_redis_exporter_s_names(lab: Lab) -> None:
    node, port = start_node(lab, Kind.SKERRY, "--metrics-port", 0), free_port()
    flags = [f"-redis.addr={node.url}", f"-web.listen-address=127.0.0.1:{port}"]
    lab.spawn("prometheus-redis-exporter", *flags)
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def names(port: int) -> set[str]:
        try:
            with direct.open(f"http://127.0.0.1:{port}/metrics") as page:
                return set(re.findall(r"(?m)^redis_cluster_\w+", page.read().decode()))
        except OSError:
            return set()

    own = names(node.metrics_port)
    assert len(own) > 10 and own - eventually("the exporter serves", lambda: names(port)) == set()
