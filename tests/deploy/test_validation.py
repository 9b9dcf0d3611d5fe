"""Each file against its own linter or schema, and each of those against a broken file."""

import subprocess
import sys
from pathlib import Path

import kubernetes_validate
import pytest
import yaml
from kubernetes_validate.utils import (
    SchemaNotFoundError,
    ValidationError,
    latest_version,
    major_minor,
)

from tests.lab import containers, kubernetes
from tests.lab.containers import CONTAINER

HADOLINT = "hadolint", "--failure-threshold=style", "-"
COMPOSE = "check-jsonschema", "--builtin-schema=compose-spec", "--default-filetype=yaml", "-"
OLDEST_KUBERNETES = "1.30"


def complaints(tool, text):
    command = [Path(sys.executable).with_name(tool[0]), *tool[1:]]
    done = subprocess.run(command, input=text, capture_output=True, text=True)
    return done.stdout + done.stderr if done.returncode else None


@pytest.mark.parametrize(
    ("tool", "name", "sound", "broken", "complaint"),
    [
        (HADOLINT, "Containerfile", "USER 10001:10001", "USER root", "DL3002"),
        (HADOLINT, "samba/Containerfile", "debian:12-slim", "debian", "DL3006"),
        (COMPOSE, "compose.yaml", "read_only:", "readonly:", "readonly"),
    ],
)
def test_a_file_passes_until_it_is_broken(tool, name, sound, broken, complaint):
    text = (CONTAINER / name).read_text()
    assert complaints(tool, text) is None
    assert complaint in complaints(tool, text.replace(sound, broken))


@pytest.mark.parametrize("version", [OLDEST_KUBERNETES, latest_version()])
def test_every_manifest_fits_its_schema(version):
    # The library, since its command lets a kind pass that it does not know.
    checked = {kubernetes_validate.validate(one, version, True) for one in kubernetes.manifests()}
    assert checked == {major_minor(version)}


@pytest.mark.parametrize(
    ("sound", "broken", "error"),
    [
        ("readOnlyRootFilesystem", "readOnlyRootFileSystem", ValidationError),
        ("replicas: 1", "replicas: one", ValidationError),
        ("apps/v1", "apps/v1beta1", SchemaNotFoundError),
    ],
)
def test_a_broken_manifest_does_not(sound, broken, error):
    text = yaml.dump(kubernetes.find("Deployment", "nfs-0")).replace(sound, broken)
    with pytest.raises(error):
        kubernetes_validate.validate(yaml.safe_load(text), latest_version(), True)


def test_no_manifest_is_left_out_and_none_is_a_secret():
    files = set(kubernetes.FOLDER.rglob("*.yaml"))
    kinds = {one["kind"] for file in files for one in yaml.safe_load_all(file.read_text())}
    assert kinds - {"Kustomization"} == {one["kind"] for one in kubernetes.manifests()} - {
        "ConfigMap"
    }
    assert "Secret" not in kinds


def test_one_pod_at_a_time_is_behind_each_gateways_service():
    for name in kubernetes.GATEWAYS:
        assert kubernetes.selected(kubernetes.find("Service", name)["spec"]["selector"]) == [name]
        deployment = kubernetes.find("Deployment", name)["spec"]
        assert (deployment["replicas"], deployment["strategy"]) == (1, {"type": "Recreate"})


def test_the_other_selectors_take_in_every_gateway():
    for selector in (
        kubernetes.find("Service", "policy")["spec"]["selector"],
        kubernetes.find("PodDisruptionBudget", "policy")["spec"]["selector"]["matchLabels"],
        kubernetes.find("NetworkPolicy", "abegate")["spec"]["podSelector"]["matchLabels"],
    ):
        assert kubernetes.selected(selector) == list(kubernetes.GATEWAYS)


def test_the_images_version_is_the_projects():
    project = (containers.ROOT / "pyproject.toml").read_text()
    (container,) = kubernetes.find("Deployment", "nfs-0")["spec"]["template"]["spec"]["containers"]
    assert f'\nversion = "{container["image"].removeprefix("abegate:")}"\n' in project
    for file in CONTAINER / "compose.yaml", containers.ROOT / "docs/containers.md":
        assert container["image"] in file.read_text()
