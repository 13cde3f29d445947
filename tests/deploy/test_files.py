"""The files under deploy/, against the tools and schemas that will read them."""

import importlib.metadata
import os
import re
import shutil

import pytest
import yaml

from tests.deploy.support import DEPLOY, ROOT, manifest, succeed, tool


def test_the_shell_in_scripts_and_in_the_dockerfile_passes_shellcheck(tmp_path):
    steps = re.findall(r"^RUN (?:--\S+ )*((?:.*\\\n)*.*)", (DEPLOY / "Dockerfile").read_text(), re.M)
    assert steps
    (tmp_path / "steps.sh").write_text("\n".join(["#!/bin/sh", *steps, ""]))
    succeed(tool("shellcheck"), tmp_path / "steps.sh", DEPLOY / "certificate.sh", *(ROOT / ".ci").iterdir())


def test_the_workflow_passes_actionlint():
    succeed(tool("actionlint"), ROOT / ".github/workflows/ci.yml")


def test_image_gets_the_files_it_copies_and_is_not_root():
    text = (DEPLOY / "Dockerfile").read_text()
    copied = {name for line in re.findall(r"^COPY (.+) \S+$", text, re.M) for name in line.split()}
    assert copied == set(re.findall(r"^!(.+)", (DEPLOY / "Dockerfile.dockerignore").read_text(), re.M))
    assert [name for name in copied if not (ROOT / name).exists()] == []
    assert re.findall(r"^USER (\S+)", text, re.M) == ["10001"]


def test_compose_fits_the_specification():
    succeed(tool("check-jsonschema"), "--builtin-schema", "vendor.compose-spec", DEPLOY / "compose.yaml")


def test_compose_resolves_and_publishes_no_port(tmp_path):
    env = os.environ | {"DATA": str(tmp_path), "RUN_AS": "1000:1000"}
    done = succeed(tool("docker-compose"), "-f", DEPLOY / "compose.yaml", "--profile", "job", "config", env=env)
    services = yaml.safe_load(done.stdout)["services"]
    assert set(services) == {"scheduler", "worker", "run"}
    assert not any({"ports", "network_mode"} & set(service) for service in services.values())


@pytest.mark.parametrize("name", ["cronjob", "network", "volume"])
def test_kubernetes_objects_fit_their_schemas(name):
    validator = pytest.importorskip("kubernetes_validate")
    assert validator.validate(manifest(name), "1.32", strict=True)


def closed(schema):
    """Kubernetes drops the fields that a definition does not name; here they are errors."""
    if isinstance(schema, dict):
        schema = {key: closed(value) for key, value in schema.items()}
        if schema.get("type") == "object" and "properties" in schema:
            schema.setdefault("additionalProperties", False)
    return schema


def test_dask_cluster_fits_the_operators_definition_and_stays_private():
    jsonschema = pytest.importorskip("jsonschema")
    try:
        files = importlib.metadata.files("dask-kubernetes")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("dask-kubernetes is not installed")
    (definition,) = (file for file in files if file.match("crds/daskcluster.yaml"))
    (version,) = yaml.load(definition.read_text(), yaml.CSafeLoader)["spec"]["versions"]
    schema = closed(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    cluster = manifest("cluster")
    assert cluster["apiVersion"] == f"kubernetes.dask.org/{version['name']}"
    jsonschema.Draft4Validator(schema).validate(cluster["spec"])
    assert cluster["spec"]["scheduler"]["service"]["type"] == "ClusterIP"


def test_network_policy_covers_the_cluster_and_admits_the_job():
    policy = manifest("network")["spec"]
    labels = manifest("cronjob")["spec"]["jobTemplate"]["spec"]["template"]["metadata"]["labels"]
    assert policy["podSelector"]["matchLabels"] == {"dask.org/cluster-name": manifest("cluster")["metadata"]["name"]}
    assert {"podSelector": {"matchLabels": labels}} in policy["ingress"][0]["from"]


def test_systemd_units_verify(tmp_path):
    units = shutil.copytree(DEPLOY / "systemd", tmp_path / "units")
    service = units / "tilespeckle.service"
    service.write_text(service.read_text().replace("/opt/tilespeckle/bin/tilespeckle", tool("tilespeckle")))
    done = succeed(tool("systemd-analyze"), "verify", *units.iterdir())
    assert "tilespeckle" not in done.stderr  # an unknown key is only a warning


def test_certificate_is_private_and_never_replaced(tmp_path):
    tool("openssl")
    succeed(DEPLOY / "certificate.sh", tmp_path / "a folder")
    key = tmp_path / "a folder" / "tls.key"
    first = key.read_bytes()
    assert key.stat().st_mode & 0o077 == 0
    with pytest.raises(AssertionError, match="may be using it"):
        succeed(DEPLOY / "certificate.sh", key.parent)
    assert key.read_bytes() == first
