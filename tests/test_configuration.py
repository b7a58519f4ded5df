"""Flags, variables and the file, and changing the models of a server that is at work."""

import hashlib
import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from known_models import FIXTURES, TINY
from running import run, until
from samples import water
from service import WATER, Service, failure

import mlipd
from mlipd._messages import request

OTHER = FIXTURES / "mace/one-layer.model"


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def models(**sources):
    return "[models]\n" + "".join(f"{name} = {json.dumps(str(source))}\n" for name, source in sources.items())


@pytest.fixture
def config(tmp_path):
    return tmp_path / "mlipd.toml"


def test_a_flag_is_over_a_variable_which_is_over_the_file(config):
    config.write_text('version = 1\ndtype = "float64"\nmax_atoms = 1\nqueue_memory = "1MB"\n' + models(tiny=TINY))
    variables = {"MLIPD_CONFIG": config, "MLIPD_MAX_ATOMS": 2, "MLIPD_QUEUE_MEMORY": "2MB", "MLIPD_TF32": "no"}
    with Service("--queue-memory=3MB", model=None, MLIPD_PORT="tcp://x", MLIPD_THREADS="", **variables) as service:
        assert service.stub().cards()["tiny"].precision == "float64"
        assert "limit of 2" in failure(service.stub().evaluate, WATER)[1]
        assert service.metric("held_limit_bytes") == 3e6


def test_paths_are_seen_from_the_file_and_models_have_their_own_precision(config, tmp_path):
    shutil.copy(TINY, tmp_path / "a.model")
    text = (
        'listen = ["127.0.0.1:0", "unix:s"]\n[models]\nz = "a.model"\n[models.a]\nsource = "a.model"\ndtype = "float64"'
    )
    config.write_text("\ufeff" + text.replace("\n", "\r\n"))
    with Service("--config", config, model=OTHER, listen=None) as service:
        assert service.announced("listening on ") == f"unix:{tmp_path}/s"
        found = [(name, card.precision) for name, card in service.stub().cards().items()]
        assert found == [("z", "float32"), ("a", "float64"), ("one-layer", "float32")]


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_files_as_windows_saves_them(config, tmp_path, encoding):
    shutil.copy(TINY, tmp_path / "modèle.model")
    tokens = '# Clés\n[[Tokens]]\nName = "Zoé"\nToken = "sixteen-characters"'
    (tmp_path / "clés").write_text(tokens, encoding, newline="\r\n")
    text = 'TOKENS\t=\t"clés"\n[Models."Été"]\nSource = "modèle.model"\nDtype = "Float64"\n\n\n'
    config.write_text(text, encoding, newline="\r\n")
    with Service("--config", config, model=None) as service:
        [card] = mlipd.Client(service.address, token="sixteen-characters").models()
        assert (card.name, card.precision) == ("Été", "float64")


MISTAKES = [
    ("threads = 1\nThreads = 2", "it is given twice"),
    ("threads = 1\n\nmax_atom = 5", 'line 3, key "max_atom": there is no such key; did you mean max_atoms?'),
    ("max-atoms = 5", "did you mean max_atoms?"),
    ("[server]\nport = 1", 'line 1, key "server": there is no such key; the keys are models, embedding, listen'),
    ('threads = "many"', 'line 1, key "threads": "many" will not do'),
    ("threads = [1, 2]", "it takes no array"),
    ("queue_memory = 100", "give a number with a unit"),
    ('log_format = "xml"', "use text or json"),
    ("listen = 50051", 'line 1, key "listen": "50051" will not do: give HOST:PORT'),
    ('token = "x"', "a file of their own"),
    ("listen = []", "the list is empty"),
    ('device = ["cpu", "gpu"]', '"gpu" will not do: use auto, cpu'),
    ("threads = 1\nthreads = 2", "line 2: duplicate key"),
    ("\ndtype = float32", "line 2: "),
    ("version = 2", "reads version 1"),
    ('models = ["7net-0"]', "write [models]"),
    ('[models]\na = "x"\ndtype = "float64"', 'line 3, key "dtype": this is a setting'),
    ('[models.a]\nsorce = "x"', 'line 2, key "sorce": a model has the keys source and dtype'),
    ('[models.a]\ndtype = "float64"', "needs a name and a source"),
    ('[models]\nv1.2 = "x"', "quote a name with a dot"),
]


@pytest.mark.parametrize(("text", "message"), MISTAKES, ids=[text for text, _ in MISTAKES])
def test_a_mistake_in_the_file_is_refused_by_line_and_key(config, text, message):
    config.write_text(text)
    result = run("serve", "--config", config, "--listen=127.0.0.1:0")
    assert result.returncode == 2
    assert str(config) in result.stderr
    assert message in result.stderr


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("MLIPD_MAX_ATOM", "did you mean MLIPD_MAX_ATOMS?"),
        ("MLIPD_LOG", 'the variable MLIPD_LOG: "x" will not do'),
        ("MLIPD_DEVICE", 'the variable MLIPD_DEVICE: "x" will not do'),
    ],
)
def test_a_mistake_in_a_variable_is_refused(name, message):
    result = run("serve", "--listen=127.0.0.1:0", **{name: "x"})
    assert (result.returncode, message in result.stderr) == (2, True)


def test_the_manual_has_every_setting(config):
    config.write_text("unheard_of = 1")
    keys = run("serve", "--config", config).stderr.partition("the keys are models, ")[2].strip().split(", ")
    manual = "".join(
        (Path(__file__).parents[1] / "docs" / page).read_text() for page in ["service.md", "command-line.md"]
    )
    assert len(keys) > 20
    assert [key for key in keys if f"`{key}`" not in manual and f"`--{key.replace('_', '-')}" not in manual] == []


def test_models_come_change_and_go_with_no_request_lost(config):
    config.write_text(models(a=TINY, b=TINY))
    with Service("--config", config, model=None) as service, ThreadPoolExecutor(4) as pool:
        stub, done, energies = service.stub(), threading.Event(), {}

        def work():
            while not done.is_set():
                response = stub.evaluate(request(water(), "a", None), timeout=60)
                assert energies.setdefault(response.model_sha256, response.energy) == response.energy

        workers = [pool.submit(work) for _ in range(4)]
        try:
            for source in [OTHER, TINY] * 3:
                until(lambda: energies)
                config.write_text(models(c=OTHER, a=source))
                service.reload()
                until(lambda source=source: stub.cards()["a"].sha256 == sha256(source) and sha256(source) in energies)
        finally:
            done.set()
        assert [worker.result() for worker in workers] == [None] * 4
        assert len(set(energies.values())) == 2
        assert list(stub.cards()) == ["c", "a"]
        assert failure(stub.evaluate, request(water(), "b", None))[0] == "NOT_FOUND"
        threads = Path(f"/proc/{service.process.pid}/task")
        # Three for each model, and for terms alone.
        until(lambda: sum(name.read_text() == "batcher\n" for name in threads.glob("*/comm")) == 9)


def test_a_change_of_the_file_is_noticed_and_a_bad_one_changes_nothing(config):
    config.write_text(models(a=TINY))
    with Service("--config", config, model=None) as service:
        stub = service.stub()
        for text, message in [
            ("[models", "line 1"),
            ("", "names no model"),
            (models(a=OTHER, b="gone"), "no such file"),
        ]:
            config.write_text(text)
            until(lambda message=message: message in service.reload())
            assert service.metric("reload_ok") == 0
            assert stub.evaluate(WATER).model_sha256 == sha256(TINY)
        config.write_text("max_atoms = 1\n" + models(a=OTHER))
        until(lambda: service.metric("reload_ok") == 1)
        assert "take effect at the next start: max_atoms" in service.log()
        assert stub.evaluate(WATER).model_sha256 == sha256(OTHER)


def test_a_model_whose_file_comes_late_is_served_when_it_has(config, tmp_path):
    config.write_text(models(a=TINY))
    with Service("--config", config, model=None) as service:
        config.write_text(models(a=tmp_path / "late.model"))
        until(lambda: service.metric("reload_ok") == 0)
        shutil.copy(OTHER, tmp_path / "late.model")
        until(lambda: service.metric("reload_ok") == 1)
        assert service.stub().evaluate(WATER).model_sha256 == sha256(OTHER)


def test_a_hash_finds_its_model_under_any_name_or_fails(config, tmp_path):
    shutil.copy(TINY, path := tmp_path / "latest.model")
    config.write_text(models(a=path))
    with Service("--config", config, model=None) as service:
        stub, pinned = service.stub(), request(water(), "a", None)
        pinned.model_sha256 = stub.evaluate(pinned).model_sha256
        shutil.copy(OTHER, path)
        service.reload()
        assert failure(stub.evaluate, pinned)[0] == "FAILED_PRECONDITION"
        config.write_text(models(a=path, old=TINY))
        service.reload()
        assert stub.evaluate(pinned).model == "old"
