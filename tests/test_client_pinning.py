"""A potential never changes in the middle of a trajectory, or of a list of structures."""

import copy
import hashlib
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
from known_models import FIXTURES, TINY
from replicas import Replica, paced
from running import until
from samples import water

import mlipd

NEW = FIXTURES / "mace/one-layer.model"


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


class Reloading(Replica):
    """It starts with the tiny model as "main"."""

    def __init__(self, folder, *arguments, token=None):
        self._file, self._token = folder / "mlipd.toml", token
        self._write({"main": (TINY, "float32")})
        super().__init__(f"--config={self._file}", *arguments, model=None, token=token)

    def serve(self, **models):
        """Replaces the models, each a file and a precision."""
        self._write(models)
        client = mlipd.Client(self.address, token=self._token)
        wanted = {name: (sha256(path), dtype) for name, (path, dtype) in models.items()}
        until(lambda: {card.name: (card.sha256, card.precision) for card in client.models()} == wanted)

    def _write(self, models):
        tables = [f'[models.{name}]\nsource = "{path}"\ndtype = "{dtype}"\n' for name, (path, dtype) in models.items()]
        self._file.with_suffix(".new").write_text("".join(tables))
        self._file.with_suffix(".new").replace(self._file)


@pytest.fixture
def server(tmp_path):
    with Reloading(tmp_path) as server:
        yield server


def energy(calculator):
    calculator.reset()
    return calculator.get_potential_energy(water())


def test_a_replaced_model_stops_a_calculator_and_its_copies(server):
    calculator = mlipd.RemoteCalculator(server.address, "main", patience=0)
    before = energy(calculator)
    server.serve(main=(NEW, "float32"), spare=(NEW, "float32"))
    calculator.set(model="main")
    for each in [calculator, copy.copy(calculator), copy.deepcopy(calculator), pickle.loads(pickle.dumps(calculator))]:
        with pytest.raises(mlipd.ModelChangedError, match=f"'main'.*{sha256(TINY)[:12]}.*make a new calculator"):
            energy(each)
    calculator.model = "spare"
    assert energy(calculator) == energy(mlipd.RemoteCalculator(server.address, "main")) != before


@pytest.mark.filterwarnings("ignore:waiting up to")
def test_another_precision_or_a_removal_is_a_change_and_can_be_undone(server):
    calculator = mlipd.RemoteCalculator(server.address, patience=60)
    before = energy(calculator)
    server.serve(main=(TINY, "float64"))
    with pytest.raises(mlipd.ModelChangedError, match=r"float32.*float64"):
        energy(calculator)
    server.serve(other=(NEW, "float32"))
    with pytest.raises(mlipd.ModelChangedError):
        energy(calculator)
    server.serve(main=(TINY, "float32"))
    assert energy(calculator) == before


def test_a_calculator_keeps_its_model_beside_a_new_one_and_under_another_name(server):
    calculator = mlipd.RemoteCalculator(server.address, patience=0)
    before = energy(calculator)
    server.serve(added=(TINY, "float64"), main=(TINY, "float32"))
    assert energy(calculator) == before
    server.serve(main=(TINY, "float64"), previous=(TINY, "float32"))
    assert energy(calculator) == before
    server.serve(main=(NEW, "float32"), previous=(TINY, "float32"))
    assert energy(calculator) == before


def test_during_a_rolling_upgrade_the_replica_that_has_the_model_answers(server):
    with Replica(model=f"main={TINY}") as old:
        address = f"{server.address},{old.address}"
        calculator, client = mlipd.RemoteCalculator(address), mlipd.Client(address)
        before = energy(calculator)
        server.serve(main=(NEW, "float32"))
        assert {energy(calculator) for _ in range(20)} == {before}
        hashes = set()
        until(lambda: hashes.add(client.evaluate([water()])[0].model_sha256) or len(hashes) == 2)
    assert hashes == {sha256(TINY), sha256(NEW)}


@pytest.mark.parametrize("kept", [False, True])
def test_one_list_is_never_from_two_models(tmp_path, kept):
    tokens, token = paced(tmp_path, 3)
    with Reloading(tmp_path, tokens, token=token) as server, ThreadPoolExecutor(1) as pool:
        client = mlipd.Client(server.address, token=token, patience=1)
        call = pool.submit(client.evaluate, [water()] * 3000, "main", return_exceptions=True)
        until(lambda: server.answered() >= 2)
        server.serve(main=(NEW, "float32"), **({"previous": (TINY, "float32")} if kept else {}))
        paced(tmp_path, 1_000_000)
        results = call.result(120)
    outcomes = {getattr(result, "model_sha256", type(result)) for result in results}
    assert outcomes == ({sha256(TINY)} if kept else {sha256(TINY), mlipd.ModelChangedError})
