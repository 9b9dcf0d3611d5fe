"""The manifests as kustomize renders them, and setting a container up as a pod's spec says."""

import base64
import functools
import http.client
import os
import re
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import yaml

from tests.lab.containers import ROOT

FOLDER = ROOT / "deploy/kubernetes"
GATEWAYS = ("nfs-0", "nfs-1")


@functools.cache
def manifests():
    kubectl = Path(sys.executable).with_name("kubectl")
    return list(yaml.safe_load_all(subprocess.check_output([kubectl, "kustomize", FOLDER])))


def find(kind, name):
    (found,) = (m for m in manifests() if (m["kind"], m["metadata"]["name"]) == (kind, name))
    return found


def selected(labels):
    """The Deployments whose pods have these labels."""
    return [
        one["metadata"]["name"]
        for one in manifests()
        if one["kind"] == "Deployment"
        and labels.items() <= one["spec"]["template"]["metadata"]["labels"].items()
    ]


class Pod:
    """A deployment's pod, run in a lab container."""

    def __init__(self, container, deployment, secrets):
        template = find("Deployment", deployment)["spec"]["template"]
        self.container, self._labels = container, template["metadata"]["labels"]
        self._secrets = {
            one["metadata"]["name"]: {k: base64.b64decode(v) for k, v in one["data"].items()}
            for one in secrets
        }
        (self.spec,) = template["spec"]["containers"]
        security = template["spec"]["securityContext"]
        container.settings["USER"] = f"{security['runAsUser']}:{security['runAsGroup']}"
        container.environment |= {one["name"]: self._value(one) for one in self.spec["env"]}
        volumes = {volume["name"]: volume for volume in template["spec"]["volumes"]}
        for mount in self.spec["volumeMounts"]:
            folder = self._volume(volumes[mount["name"]], security["fsGroup"])
            container.mount(folder, mount["mountPath"], "ro" if mount.get("readOnly") else "rw")
        container.make_read_only()

    def _value(self, variable):
        if key := variable["valueFrom"].get("secretKeyRef"):
            return self._secrets[key["name"]][key["key"]].decode()
        path = variable["valueFrom"]["fieldRef"]["fieldPath"]
        return self._labels[re.fullmatch(r"metadata\.labels\['(.+)'\]", path)[1]]

    def _volume(self, volume, group):
        files, mode = {}, 0o644
        if secret := volume.get("secret"):
            files, mode = self._secrets[secret["secretName"]], secret["defaultMode"]
        elif config := volume.get("configMap"):
            files = {k: v.encode() for k, v in find("ConfigMap", config["name"])["data"].items()}
        (folder := self.container.machine.disk / f"volume-{volume['name']}").mkdir()
        os.chown(folder, 0, group)
        folder.chmod(0o2777)
        for name, data in files.items():
            (folder / name).write_bytes(data)
            (folder / name).chmod(mode)
        return folder

    def port(self, name):
        return next(port["containerPort"] for port in self.spec["ports"] if port["name"] == name)

    def passes(self, probe, node):
        request = self.spec[probe]["httpGet"]
        where = self.container.machine.address, self.port(request["port"])
        with node.network.entered(), closing(http.client.HTTPConnection(*where, timeout=30)) as web:
            try:
                web.request("GET", request["path"])
                return web.getresponse().status == 200
            except ConnectionError:
                return False
