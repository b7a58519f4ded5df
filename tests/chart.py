"""Rendering the Helm chart."""

from pathlib import Path

import helm_python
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


def render(values, name="mlipd", namespace="lab"):
    """The objects by kind, where the headless service is the kind "Headless"."""
    with helm_python.Chart.load(CHART) as chart:
        files = chart.render(values, name=name, namespace=namespace)
    objects = [each for path, text in files.items() if path.endswith(".yaml") for each in yaml.safe_load_all(text)]
    return {"Headless" if each.get("spec", {}).get("clusterIP") else each["kind"]: each for each in objects}


def pod_spec(objects):
    return objects["Deployment"]["spec"]["template"]["spec"]
