"""Rendering the Helm chart."""

import json
import subprocess
from pathlib import Path

import yaml

DEPLOY = Path(__file__).parents[1] / "deploy"
CHART = DEPLOY / "helm"

ANONYMOUS = {"access": {"anonymous": True}}

EVERYTHING = {
    "image": {"repository": "lab/mlipd", "pullSecrets": ["pull"]},
    "access": {"tokensSecret": "tokens", "tlsSecret": "server", "clientCaSecret": "authority"},
    "models": {"tiny": "/models/tiny.model"},
    "modelVolume": {"persistentVolumeClaim": {"claimName": "models"}},
    "env": [{"name": "MLIPD_LOG", "value": "info"}],
    "service": {"type": "LoadBalancer", "annotations": {"internal": "true"}},
    "disruptionBudget": {"maxUnavailable": "25%"},
    "networkPolicy": {"from": [{"namespaceSelector": {"matchLabels": {"team": "md"}}}]},
    "serviceMonitor": {
        "enabled": True,
        "labels": {"release": "monitoring"},
        "tokenSecret": "tokens",
        "caSecret": "authority",
        "clientSecret": "client",
    },
    "prometheusRule": {"enabled": True, "labels": {"release": "monitoring"}},
    "autoscaling": {"enabled": True, "prometheus": "http://127.0.0.1:9090"},
    "podAnnotations": {"owner": "md"},
    "runtimeClassName": "nvidia",
    "nodeSelector": {"kubernetes.io/arch": "amd64"},
    "tolerations": [{"key": "spot", "operator": "Exists"}],
    "affinity": {"podAntiAffinity": {}},
}
"""Values that turn every optional part on."""


class Refused(Exception):
    pass


def helm(*arguments, values):
    command = ["helm", *arguments, CHART, "--values=-"]
    result = subprocess.run(
        command, input=json.dumps(values, ensure_ascii=False), capture_output=True, encoding="utf-8"
    )
    if result.returncode:
        raise Refused(result.stdout + result.stderr)
    return result.stdout


def render(values, name="mlipd", namespace="lab"):
    """The objects by kind, where the headless service is the kind "Headless"."""
    objects = yaml.safe_load_all(helm("template", f"--namespace={namespace}", name, values=values))
    return {"Headless" if each.get("spec", {}).get("clusterIP") else each["kind"]: each for each in objects}


def pod_spec(objects):
    return objects["Deployment"]["spec"]["template"]["spec"]
