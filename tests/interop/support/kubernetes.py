"""Runs the pods of rendered manifests as local processes.

Commands, variables, mounted files and probes are the manifests' own. Only places change: a mount
becomes a folder, a pod's DNS name becomes a loopback address of its own, and a port becomes a free one.
"""

import json
import os
import re
import shutil
import signal
import socket
import subprocess
import urllib.request
from pathlib import Path
from typing import Any

import redis
import yaml

from .processes import ROOT, Kind, Lab, Process, eventually, free_port
from .resp import PATIENCE_S

Manifest = dict[str, Any]

NAMESPACE = "shop"
# Every character here has a meaning to a shell or to a config file.
PASSWORD = "# it's \"$HOME\" \\x41"
# What Kubernetes gives each container, for a Service named skerry.
SERVICE_LINKS = {
    "SKERRY_SERVICE_HOST": "127.0.0.1",
    "SKERRY_SERVICE_PORT": "6379",
    "SKERRY_SERVICE_PORT_REDIS": "6379",
    "SKERRY_PORT": "tcp://127.0.0.1:6379",
    "SKERRY_PORT_6379_TCP_PROTO": "tcp",
}


def render(lab: Lab, overlay: str) -> list[Manifest]:
    # Some builds of kubectl ask the cluster for its version first. This leads them nowhere.
    with socket.socket() as nowhere:
        nowhere.bind(("127.0.0.1", 0))
        server = f"http://127.0.0.1:{nowhere.getsockname()[1]}"
        kubeconfig = lab.folder() / "kubeconfig"
        settings = {
            "clusters": [{"name": "none", "cluster": {"server": server}}],
            "contexts": [{"name": "none", "context": {"cluster": "none"}}],
            "current-context": "none",
        }
        kubeconfig.write_text(json.dumps(settings))
        text = subprocess.check_output(
            ["kubectl", "kustomize", ROOT / "config/kubernetes" / overlay],
            env={**os.environ, "KUBECONFIG": str(kubeconfig)},
        )
    return list(yaml.safe_load_all(text))


class Cluster:
    def __init__(self, lab: Lab, overlay: str) -> None:
        self.lab, self.manifests = lab, render(lab, overlay)
        self.programs = lab.folder()
        (self.programs / "skerry").symlink_to(Kind.SKERRY.binary)
        self.pods: dict[str, Pod] = {}
        self.ports: dict[int, int] = {}
        for workload in self.all("StatefulSet"):
            for ordinal in range(workload["spec"]["replicas"]):
                name = f"{workload['metadata']['name']}-{ordinal}"
                pod = Pod(self, name, workload["spec"], f"127.0.0.{10 + len(self.pods)}")
                self.pods[name] = pod
                self.ports |= {port["containerPort"]: free_port() for port in pod.container["ports"]}

    def all(self, kind: str) -> list[Manifest]:
        return [manifest for manifest in self.manifests if manifest["kind"] == kind]

    def named(self, kind: str, name: str) -> Manifest:
        [manifest] = [found for found in self.all(kind) if found["metadata"]["name"] == name]
        return manifest

    def start(self) -> None:
        for pod in self.pods.values():
            pod.start()
        for pod in self.pods.values():
            pod.await_probes()


class Pod:
    process: Process

    def __init__(self, cluster: Cluster, name: str, workload: Manifest, ip: str) -> None:
        self._cluster, self.name, self.ip = cluster, name, ip
        self._spec = workload["template"]["spec"]
        [self.container] = self._spec["containers"]
        service = cluster.named("Service", workload["serviceName"])
        assert service["spec"]["publishNotReadyAddresses"]
        self.dns_name = f"{name}.{workload['serviceName']}.{NAMESPACE}.svc"
        self._mounts = {mount["name"]: mount["mountPath"] for mount in self.container["volumeMounts"]}
        self._folders = {volume: cluster.lab.folder() for volume in self._mounts}

    def start(self) -> None:
        for volume in self._spec["volumes"]:
            for name, text in self._files(volume).items():
                (self._folders[volume["name"]] / name).write_text(text)
        self.process = self._spawn(self.container["command"])

    def terminate(self) -> None:
        if hook := self.container.get("lifecycle", {}).get("preStop"):
            assert self._spawn(hook["exec"]["command"]).wait() == 0
        self.process.signal(signal.SIGTERM)
        assert self.process.wait() == 0

    def lose_volume(self) -> None:
        shutil.rmtree(self._folders["data"])
        self._folders["data"].mkdir()

    def port(self, name: str) -> int:
        [port] = [port for port in self.container["ports"] if port["name"] == name]
        return self._cluster.ports[port["containerPort"]]

    def client(self, password: str | None = PASSWORD) -> redis.Redis:
        port = self.port(self.container["ports"][0]["name"])
        return redis.Redis(
            self.ip, port, password=password, decode_responses=True, socket_timeout=PATIENCE_S
        )

    def get(self, port: str, path: str) -> str:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://{self.ip}:{self.port(port)}{path}", timeout=PATIENCE_S) as page:
            return page.read().decode()

    def passes(self, probe: str) -> bool:
        try:
            match self.container[probe]:
                case {"httpGet": {"port": port, "path": path}}:
                    self.get(port, path)
                case {"tcpSocket": {"port": port}}:
                    socket.create_connection((self.ip, self.port(port))).close()
                case other:
                    raise NotImplementedError(other)
        except OSError:
            return False
        return True

    def await_probes(self) -> None:
        for probe in ("startupProbe", "readinessProbe", "livenessProbe"):
            eventually(f"{self.name} passes its {probe}", lambda: self.passes(probe))

    def _spawn(self, command: list[str]) -> Process:
        env = SERVICE_LINKS | self._variables()
        env |= {"SKERRY_BIND": self.ip, "PATH": f"{self._cluster.programs}:{os.environ['PATH']}"}
        return self._cluster.lab.spawn(*map(self._localise, command), cwd=self._folders["data"], env=env)

    def _files(self, volume: Manifest) -> dict[str, str]:
        if "secret" in volume:
            return {"password": PASSWORD}
        data = self._cluster.named("ConfigMap", volume["configMap"]["name"])["data"]
        return {name: self._localise(text) for name, text in data.items()}

    def _variables(self) -> dict[str, str]:
        fields = {"metadata.name": self.name, "metadata.namespace": NAMESPACE, "status.podIP": self.ip}
        env: dict[str, str] = {}
        for variable in self.container.get("env", []):
            value = variable.get("value") or fields[variable["valueFrom"]["fieldRef"]["fieldPath"]]
            env[variable["name"]] = re.sub(r"\$\((\w+)\)", lambda name: env[name[1]], value)
        return {name: self._localise(value) for name, value in env.items()}

    def _localise(self, text: str) -> str:
        places = {path: str(self._folders[volume]) for volume, path in self._mounts.items()}
        places |= {pod.dns_name: pod.ip for pod in self._cluster.pods.values()}
        places |= {str(port): str(local) for port, local in self._cluster.ports.items()}
        pattern = rf"(?<!\w)({'|'.join(map(re.escape, places))})\b"
        text = re.sub(pattern, lambda place: places[place[0]], text)
        assert ".svc" not in text, f"no pod has a name in {text!r}"
        return text
