"""Metrics, logs, traces and the status page."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from ase import Atoms
from known_models import TINY
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2, trace_service_pb2_grpc
from playwright.sync_api import expect, sync_playwright
from replicas import free_port
from running import needs, run
from samples import water
from service import WATER, Service, bearer, failure, get, token_file

from mlipd._messages import request

AWKWARD = '<img src=x onerror="alert(1)"> \\ å'


def test_metrics_count_what_happened_under_labels_that_callers_cannot_choose(tmp_path):
    (config := tmp_path / "mlipd.toml").write_text(f"[models]\n{json.dumps(AWKWARD)} = {json.dumps(str(TINY))}")
    with Service("--config", config, model=None) as service:
        stub = service.stub()
        for number in range(5):
            stub.evaluate(WATER)
            assert failure(stub.evaluate, request(water(), f"model {number}", None))[0] == "NOT_FOUND"
        failure(stub.evaluate, request(Atoms("Mo"), None, None))
        counts = {(s.labels["model"], s.labels["code"]): s.value for s in service.samples() if "code" in s.labels}
        assert counts == {(AWKWARD, "OK"): 5, (AWKWARD, "INVALID_ARGUMENT"): 1, ("", "NOT_FOUND"): 5}
        assert service.metric("atoms_total", client="anonymous") == 15
        assert service.metric("batch_structures_sum", device="cpu") == 5
        assert service.metric("model_info", sha256=stub.cards()[AWKWARD].sha256) == 1
        waited, ran, whole = (service.metric(f"{part}_duration_seconds_sum") for part in ["queue", "batch", "request"])
        assert 0 < waited < waited + ran < whole
        assert 0 < service.metric("batch_fill_ratio_sum") < 1


def test_every_line_of_a_json_log_is_an_object():
    with Service("--log-format=json", MLIPD_LOG="mlipd=debug") as service:
        service.stub().evaluate(WATER)
        [entry] = [entry for entry in map(json.loads, service.log().splitlines()) if entry["message"] == "request"]
    assert {"level": "DEBUG", "model": "l2", "atoms": 3, "code": "OK"}.items() <= entry.items()
    refused = run("serve", "--log-format=json", "--listen=127.0.0.1:0", "--model=/missing").stderr
    assert [json.loads(line)["level"] for line in refused.splitlines()][-1] == "ERROR"


class Collector(trace_service_pb2_grpc.TraceServiceServicer):
    def __init__(self):
        self.spans = []

    def Export(self, request, context):
        self.spans += [span for each in request.resource_spans for scope in each.scope_spans for span in scope.spans]
        return trace_service_pb2.ExportTraceServiceResponse()


def test_spans_continue_the_callers_trace_and_are_sent_before_the_end():
    collector, server = Collector(), grpc.server(ThreadPoolExecutor(1))
    trace_service_pb2_grpc.add_TraceServiceServicer_to_server(collector, server)
    port, trace, parent = server.add_insecure_port("127.0.0.1:0"), "ab" * 16, "cd" * 8
    server.start()
    with Service(f"--otlp-endpoint=http://127.0.0.1:{port}") as service:
        stub = service.stub()
        stub.evaluate(WATER, metadata=[("traceparent", f"00-{trace}-{parent}-01")])
        stub.evaluate(WATER, metadata=[("traceparent", f"00-{trace}-{parent}-00")])
        failure(stub.evaluate, request(Atoms("Mo"), None, None), metadata=[("traceparent", "nonsense")])
        service.process.terminate()
        assert service.process.wait(60) == 0
    server.stop(None)
    good, bad = collector.spans
    assert (good.trace_id.hex(), good.parent_span_id.hex()) == (trace, parent)
    attributes = {each.key: each.value for each in good.attributes}
    assert (attributes["mlipd.model"].string_value, attributes["mlipd.atoms"].int_value) == ("l2", 3)
    assert (bad.parent_span_id, "Mo" in bad.status.message) == (b"", True)


def test_a_collector_that_is_down_holds_up_nothing():
    with Service(f"--otlp-endpoint=http://127.0.0.1:{free_port()}") as service:
        assert service.stub().evaluate(WATER, timeout=60).forces
        service.process.terminate()
        assert service.process.wait(60) == 0


def test_the_pages_are_read_only():
    with Service() as service:
        assert [get(f"http://{service.address}/", method=method)[0] for method in ["HEAD", "POST"]] == [200, 405]
        assert get(f"http://{service.address}/../Cargo.toml")[0] == 404


@needs("chromium")
def test_the_status_page_in_a_browser(tmp_path):
    token = "a-token-for-the-page"
    (config := tmp_path / "mlipd.toml").write_text(f"[models]\n{json.dumps(AWKWARD)} = {json.dumps(str(TINY))}")
    options = ["--config", config, "--tokens", token_file(tmp_path / "tokens.toml", page=token)]
    expect.set_options(timeout=60_000)
    with Service(*options, model=None) as service, sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(http_credentials={"username": "", "password": token})
        fetched, problems = [], []
        page.on("request", lambda request: fetched.append(request.url))
        page.on("console", problems.append)
        page.on("pageerror", problems.append)
        page.goto(f"http://{service.address}/")
        expect(page.get_by_role("status").first).to_have_text("Ready")
        expect(page.locator("#models td").first).to_have_text(AWKWARD)
        expect(page.locator("#models td").nth(5)).to_have_text("cpu")

        stub = service.stub()
        while page.locator("#batch output").text_content() != "1":
            stub.evaluate(WATER, metadata=bearer(token))
            assert len(fetched) < 60
        assert page.locator("#throughput output").text_content() not in ["0", "\N{EN DASH}"]
        assert page.locator("#throughput path").get_attribute("d").startswith("M")

        atoms = water()
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("MLIPD_TOKEN", token)
            exec(page.locator("#snippet").text_content(), {"atoms": atoms})
        assert atoms.calc.results["forces"].shape == (3, 3)
        assert problems == []
        assert all(url.startswith(f"http://{service.address}/") for url in fetched)
        service.process.kill()
        expect(page.locator("#state")).to_have_text("No answer")
