"""What the Helm chart renders, and what it refuses."""

import json
import re
import sys
from importlib.metadata import version

import kubernetes_validate
import pytest
import yaml
from chart import ANONYMOUS, CHART, DEPLOY, EVERYTHING, Refused, helm, pod_spec, render
from running import needs

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

pytestmark = needs("helm")

BUILT_IN = {"ConfigMap", "Deployment", "Service", "Headless", "PodDisruptionBudget", "NetworkPolicy"}
CUSTOM = {"ServiceMonitor", "PrometheusRule", "ScaledObject"}
OLDEST = re.search(r"\d+\.\d+", yaml.safe_load((CHART / "Chart.yaml").read_text())["kubeVersion"])[0]


@pytest.mark.parametrize("gpus", [0, 2])
@pytest.mark.parametrize(("values", "kinds"), [(ANONYMOUS, BUILT_IN), (EVERYTHING, BUILT_IN | CUSTOM)])
def test_the_objects_fit_the_schemas_of_kubernetes(values, kinds, gpus):
    values = {**values, "gpu": {"count": gpus}}
    assert "0 chart(s) failed" in helm("lint", "--strict", values=values)
    # These names must not turn into a boolean and a number.
    objects = render(values, name="true", namespace="123")
    assert objects.keys() == kinds
    for release in [OLDEST, kubernetes_validate.utils.latest_version()]:
        for kind in BUILT_IN:
            kubernetes_validate.validate(objects[kind], release, strict=True)


def test_those_schemas_notice_a_wrong_field():
    deployment = render({**ANONYMOUS, "tolerations": [{"typo": "x"}]})["Deployment"]
    with pytest.raises(kubernetes_validate.ValidationError, match="typo"):
        kubernetes_validate.validate(deployment, OLDEST, strict=True)


@pytest.mark.parametrize(("gpus", "kind", "devices"), [(0, "cpu", ["cpu"]), (2, "cuda", ["cuda:0", "cuda:1"])])
def test_gpus_choose_the_image_the_devices_and_the_resources(gpus, kind, devices):
    (container,) = pod_spec(render({**ANONYMOUS, "gpu": {"count": gpus}}))["containers"]
    assert container["image"] == f"mlipd:{version('mlipd')}-{kind}"
    assert f"--target {kind} -t {container['image']}" in " ".join((DEPLOY / "Dockerfile").read_text().split())
    assert [each for each in container["args"] if "device" in each] == [f"--device={each}" for each in devices]
    assert container["resources"]["limits"].get("nvidia.com/gpu", 0) == gpus


def test_selectors_find_their_own_release_alone():
    ours, theirs = render(EVERYTHING, name="x" * 53), render(EVERYTHING, name="other")

    def selects(selector, metadata):
        return selector.items() <= metadata["labels"].items()

    for selector in [
        ours["Service"]["spec"]["selector"],
        ours["Headless"]["spec"]["selector"],
        ours["Deployment"]["spec"]["selector"]["matchLabels"],
        ours["PodDisruptionBudget"]["spec"]["selector"]["matchLabels"],
        ours["NetworkPolicy"]["spec"]["podSelector"]["matchLabels"],
    ]:
        pods = [each["Deployment"]["spec"]["template"]["metadata"] for each in [ours, theirs]]
        assert [selects(selector, pod) for pod in pods] == [True, False]

    services = [each[kind]["metadata"] for each in [ours, theirs] for kind in ["Headless", "Service"]]
    selector = ours["ServiceMonitor"]["spec"]["selector"]["matchLabels"]
    assert [selects(selector, service) for service in services] == [True, False, False, False]
    assert max(len(service["name"]) for service in services) <= 63


def test_the_pod_meets_the_restricted_security_standard():
    pod = pod_spec(render(ANONYMOUS))
    assert pod["securityContext"]["runAsNonRoot"]
    assert pod["securityContext"]["seccompProfile"] == {"type": "RuntimeDefault"}
    assert (pod["enableServiceLinks"], pod["automountServiceAccountToken"]) == (False, False)
    for container in [*pod["initContainers"], *pod["containers"]]:
        assert container["securityContext"] == {
            "allowPrivilegeEscalation": False,
            "readOnlyRootFilesystem": True,
            "capabilities": {"drop": ["ALL"]},
        }


def test_the_pod_is_not_killed_before_it_has_drained():
    pod = pod_spec(render({**ANONYMOUS, "shutdown": {"delay": 30, "grace": 600}}))
    assert {"--shutdown-delay=30", "--shutdown-grace=600"} <= set(pod["containers"][0]["args"])
    assert pod["terminationGracePeriodSeconds"] > 630


def test_settings_replace_the_pods_and_models_do_not():
    before = render(ANONYMOUS)

    def changed(values):
        return {kind for kind, each in render({**ANONYMOUS, **values}).items() if each != before[kind]}

    assert changed({"models": {"big": "7net-l3i5"}}) == {"ConfigMap"}
    assert changed({"models": {"big": {"source": "7net-0", "terms": ["d3:pbe"], "includes": []}}}) == {"ConfigMap"}
    assert changed({"settings": {"max_atoms": 1000}}) == {"Deployment"}
    (container,) = pod_spec(render({**ANONYMOUS, "embeddings": {"emle": "/models/a b.mat"}}))["containers"]
    assert "--embedding=emle=/models/a b.mat" in container["args"]


def test_the_autoscaler_alone_sets_the_replicas():
    scaled = render(EVERYTHING)
    assert scaled["ScaledObject"]["spec"]["scaleTargetRef"]["name"] == scaled["Deployment"]["metadata"]["name"]
    assert "replicas" not in scaled["Deployment"]["spec"]
    assert render({**ANONYMOUS, "replicas": 3})["Deployment"]["spec"]["replicas"] == 3


def test_names_and_sources_stay_text():
    texts = [
        "1.5",
        "true",
        "a.b",
        'a" = "b',
        "[x]",
        "C:\\new",
        "{{ .Values }}",
        "a: #b",
        "---",
        "'",
        " é😀 ",
        "x " * 99,
    ]
    models = {text: text for text in texts} | {f"{text}!": {"source": text, "dtype": "float64"} for text in texts}
    models |= {"committee": texts, "precise committee": {"source": texts, "dtype": "float64"}}
    config = render({**ANONYMOUS, "models": models})["ConfigMap"]["data"]["mlipd.toml"]
    assert tomllib.loads(config) == {"version": 1, "models": models}


def test_a_misspelt_key_is_refused_wherever_it_is():
    defaults = yaml.safe_load((CHART / "values.yaml").read_text())
    sections = json.loads((CHART / "values.schema.json").read_text())["properties"]
    free = {"models", "embeddings", "modelVolume", "podSecurityContext", "podAnnotations", "nodeSelector", "affinity"}
    assert sections.keys() - defaults.keys() == {"global"}
    nested = [{key: {"typo": 1}} for key, value in defaults.items() if isinstance(value, dict) and key not in free]
    for values in [{"typo": 1}, {"models": {"a": {"source": "b", "typo": 1}}}, *nested]:
        with pytest.raises(Refused, match="'typo' not allowed"):
            render({**ANONYMOUS, **values})


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"access": {}}, "say who may call"),
        ({"access": {"tlsSecret": "server"}}, "say who may call"),
        ({"access": {"anonymous": "false"}}, "/access/anonymous"),
        ({"access": {"anonymous": True, "tokensSecret": "tokens"}}, "contradicts"),
        ({"access": {"clientCaSecret": "authority"}}, "needs access.tlsSecret"),
        ({"serviceMonitor": {"enabled": True}}, "needs serviceMonitor.tokenSecret"),
        ({"serviceMonitor": {"enabled": True, "tokenSecret": "tokens"}}, "needs serviceMonitor.clientSecret"),
        ({"serviceMonitor": {}}, "needs serviceMonitor.enabled"),
        ({"autoscaling": {"enabled": True}}, "needs autoscaling.prometheus"),
        ({"autoscaling": {"enabled": True, "minReplicas": 9}}, "above autoscaling.maxReplicas"),
        ({"networkPolicy": {"from": []}}, "/networkPolicy/from"),
        ({"settings": {"allow_anonymous": True}}, "'allow_anonymous' not allowed"),
        ({"settings": {"memory": "8Gi"}}, "/settings/memory"),
        ({"resources": {"memory": "16GiB"}}, "/resources/memory"),
        ({"gpu": {"count": -1}}, "/gpu/count"),
        ({"models": {"a": "b\nc"}}, "/models/a"),
        ({"models": {"a": {"dtype": "float64"}}}, "missing property 'source'"),
    ],
)
def test_bad_values_are_refused(values, message):
    with pytest.raises(Refused, match=message):
        render({**EVERYTHING, **values})


def test_the_values_in_the_manual_render():
    (example,) = re.findall(r"```yaml\n(.*?)```", (DEPLOY.parent / "docs/deployment.md").read_text(), re.DOTALL)
    assert render(yaml.safe_load(example)).keys() == BUILT_IN | CUSTOM
