"""The dashboard, the alerts and the autoscaler's query, in a real Prometheus that scrapes the chart's pod."""

import json
import re
import subprocess
import urllib.parse
import urllib.request

import pytest
import yaml
from chart import CHART, DEPLOY, EVERYTHING
from pod import Pod
from running import needs, until
from samples import water

import mlipd

pytestmark = needs("helm", "prometheus", "promtool")

DASHBOARD = json.loads((DEPLOY / "dashboard.json").read_text())
ALERTS = {rule["alert"]: rule for rule in yaml.safe_load((CHART / "alerts.yaml").read_text())["groups"][0]["rules"]}


def scrape_config(pod):
    """What the Prometheus Operator makes of the ServiceMonitor, at a quicker pace."""
    monitor, service = pod.objects["ServiceMonitor"]["spec"], pod.objects["Headless"]
    (endpoint,) = monitor["endpoints"]
    assert endpoint["port"] == service["spec"]["ports"][0]["name"]
    tls, metadata = endpoint["tlsConfig"], service["metadata"]

    def file(secret):
        return str(pod.secrets / secret["name"] / secret["key"])

    labels = {"namespace": metadata["namespace"], "service": metadata["name"]}
    return {
        "job_name": metadata["labels"][monitor["jobLabel"]],
        "scrape_interval": "1s",
        "scheme": endpoint["scheme"],
        "metrics_path": endpoint["path"],
        "authorization": {"credentials_file": file(endpoint["authorization"]["credentials"])},
        "tls_config": {
            "server_name": tls["serverName"],
            "ca_file": file(tls["ca"]["secret"]),
            "cert_file": file(tls["cert"]["secret"]),
            "key_file": file(tls["keySecret"]),
        },
        "static_configs": [{"targets": [pod.address("Headless")], "labels": labels}],
    }


class Prometheus:
    def __init__(self, address):
        self.address = address

    def get(self, path, **parameters):
        url = f"http://{self.address}/api/v1/{path}?{urllib.parse.urlencode(parameters)}"
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=30) as reply:
            return json.load(reply)["data"]

    def query(self, expression):
        return self.get("query", query=expression)["result"]

    def unknown_names(self, expression):
        """The metrics of an expression that have no series, and the labels that none of its metrics has."""
        bare = re.sub(r'"[^"]*"|\[\w+\]|offset \w+', "", expression)
        label_lists = r"\{.*?\}|\bby \(.*?\)"
        labels = set(re.findall(r"\w+", " ".join(re.findall(label_lists, bare)))) - {"by"}
        words = re.findall(r"\b[a-z]\w*\b(?! *\()", re.sub(label_lists, "", bare))
        series = {metric: self.query(metric) for metric in set(words) - {"or", "unless"}}
        assert series
        known = {label for found in series.values() for each in found for label in each["metric"]}
        return {metric for metric, found in series.items() if not found} | (labels - known)


@pytest.fixture(scope="module")
def pod(tmp_path_factory):
    with Pod(tmp_path_factory.mktemp("pod"), EVERYTHING).running() as pod:
        yield pod


@pytest.fixture(scope="module")
def prometheus(pod, tmp_path_factory):
    folder = tmp_path_factory.mktemp("prometheus")
    config = {"global": {"evaluation_interval": "1s"}, "rule_files": ["rules"], "scrape_configs": [scrape_config(pod)]}
    (folder / "config").write_text(yaml.safe_dump(config))
    (folder / "rules").write_text(yaml.safe_dump(pod.objects["PrometheusRule"]["spec"]))
    command = ["prometheus", "--config.file=config", "--storage.tsdb.path=data", "--web.listen-address=127.0.0.1:0"]
    log = folder / "log"
    with (
        log.open("w") as file,
        subprocess.Popen(command, cwd=folder, stderr=file) as process,
        mlipd.Client(f"tls://{pod.address()}", **pod.credentials()) as client,
    ):
        try:
            until(lambda: "Server is ready" in log.read_text() or process.poll() is not None)
            assert process.poll() is None, log.read_text()
            prometheus = Prometheus(until(lambda: re.search(r'"Listening on".* address=(\S+)', log.read_text()))[1])
            # A rate needs requests between two scrapes.
            until(lambda: client.evaluate([water()]) and prometheus.query("rate(mlipd_atoms_total[5m]) > 0"))
            yield prometheus
        finally:
            process.kill()


def as_grafana_sends(expression):
    return re.sub(r"\$(namespace|service|model)\b", ".*", expression).replace("$__rate_interval", "5m")


def test_wrong_names_are_noticed(prometheus):
    expression = 'sum by (modle) (rate(mlipd_atoms_total{cleint="tests"}[1m])) / sum(mlpid_ready)'
    assert prometheus.unknown_names(expression) == {"modle", "cleint", "mlpid_ready"}


@pytest.mark.parametrize("panel", DASHBOARD["panels"], ids=lambda panel: panel["title"])
def test_each_panel_has_data(prometheus, panel):
    for target in panel["targets"]:
        expression = as_grafana_sends(target["expr"])
        assert prometheus.unknown_names(expression) == set()
        series = until(lambda expression=expression: prometheus.query(expression))
        assert set(re.findall(r"\{\{(\w+)\}\}", target["legendFormat"])) <= series[0]["metric"].keys()


def test_the_dashboards_variables_have_values(prometheus):
    found = {}
    for variable in DASHBOARD["templating"]["list"][1:]:
        selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", as_grafana_sends(variable["query"])).groups()
        found[variable["name"]] = prometheus.get(f"label/{label}/values", **{"match[]": selector})
    assert found == {"namespace": ["lab"], "service": ["mlipd-headless"], "model": ["tiny"]}


def test_the_alerts_load_and_a_healthy_server_meets_none(prometheus):
    (group,) = prometheus.get("rules")["groups"]
    assert [rule["name"] for rule in group["rules"]] == list(ALERTS)
    for rule in ALERTS.values():
        assert prometheus.unknown_names(rule["expr"]) == set()
        # A scrape may time out on a busy machine, so the next one counts too.
        until(lambda rule=rule: prometheus.query(rule["expr"]) == [])


def test_the_autoscaler_gets_one_number(prometheus, pod):
    (trigger,) = pod.objects["ScaledObject"]["spec"]["triggers"]
    assert prometheus.unknown_names(trigger["metadata"]["query"]) == set()
    (series,) = prometheus.query(trigger["metadata"]["query"])
    assert 0 <= float(series["value"][1]) <= len(water())


def test_each_alert_fires_on_its_fault(tmp_path):
    # A sample a minute, as promtool writes them: START+STEPxCOUNT, and _ for none.
    faults = {
        "MlipdNotScraped": {'up{job="mlipd"}': "0x30"},
        "MlipdNoReplicaReady": {'up{job="mlipd"}': "1x30", "mlipd_ready": "0x30"},
        "MlipdReplicaNotReady": {"mlipd_ready": "0x30"},
        "MlipdReloadFailed": {"mlipd_reload_ok": "0x30"},
        "MlipdModelsDiffer": {'mlipd_model_info{sha256="a"}': "1x30", 'mlipd_model_info{sha256="b"}': "1x30"},
        "MlipdInternalErrors": {'mlipd_requests_total{code="INTERNAL"}': "_x25 1x5"},
        "MlipdOverloaded": {
            'mlipd_requests_total{code="OK"}': "0+90x30",
            'mlipd_requests_total{code="UNAVAILABLE"}': "0+10x30",
        },
        "MlipdLongWaits": {
            "mlipd_queue_duration_seconds_sum": "0+600x30",
            "mlipd_queue_duration_seconds_count": "0+60x30",
        },
        "MlipdQueueMemoryFull": {"mlipd_held_bytes": "95x30", "mlipd_held_limit_bytes": "100x30"},
        "MlipdRefusals": {'mlipd_refusals_total{reason="calls"}': "0+600x30"},
    }

    def case(alert):
        firing = f'count(ALERTS{{alertname="{alert}", alertstate="firing"}})'
        return {
            "interval": "1m",
            "input_series": [{"series": series, "values": values} for series, values in faults[alert].items()],
            "promql_expr_test": [{"expr": firing, "eval_time": "30m", "exp_samples": [{"labels": "{}", "value": 1}]}],
        }

    tests = {"rule_files": [str(CHART / "alerts.yaml")], "tests": [case(alert) for alert in ALERTS]}
    (tmp_path / "tests").write_text(yaml.safe_dump(tests))
    result = subprocess.run(["promtool", "test", "rules", tmp_path / "tests"], capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr
