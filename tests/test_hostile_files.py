"""Small checkpoints that stand for enormous ones. Each must be refused by its cause, within caps on memory and CPU."""

import collections
import functools
import io
import json
import pickle
import struct
import subprocess
import sys
import zipfile

import pytest
from known_models import FIXTURES
from running import MLIPD

MACE, SEVENNET = FIXTURES / "mace/three-layers.model", FIXTURES / "sevennet/both-parities.pth"
COMPILED, CONVERTED = FIXTURES / "mace/formats/non-linear_compiled.model", FIXTURES / "mace/formats/cueq-reduced.model"
MIB = 1 << 20
BUDGET = "past its limit of"

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux counts mapped memory against RLIMIT_DATA")


class Call:
    """What a pickle would get by calling a class or a function, of which each has a subclass here."""

    def __new__(cls, *arguments):
        self = super().__new__(cls)
        self.arguments, self.state = list(arguments), None
        return self

    def __setstate__(self, state):
        self.state = state

    def __getitem__(self, path):
        return functools.reduce(lambda module, name: module.state["_modules"][name], path.split("."), self)


@functools.cache
def named(module, name):
    return type(name, (Call,), {"line": f"c{module}\n{name}\n".encode()})


Storage = collections.namedtuple("Storage", "tag kind key device count")


class Loader(pickle.Unpickler):
    def find_class(self, module, name):
        return collections.OrderedDict if name == "OrderedDict" else named(module, name)

    def persistent_load(self, reference):
        return Storage(*reference)


def dump(value, memo):
    """Opcodes for a value. Python's own pickler would want to import each class."""
    if id(value) in memo:
        return b"j" + struct.pack("<I", memo[id(value)][0])

    def each(values):
        return b"".join(dump(item, memo) for item in values)

    match value:
        case None | bool() | int() | float():
            return pickle.dumps(value, 2)[2:-1]
        case type():
            return value.line
        case str():
            opcodes = b"X" + struct.pack("<I", len(value.encode())) + value.encode()
        case Storage():
            opcodes = b"(" + each(value) + b"tQ"
        case list() | tuple():
            opcodes = b"(" + each(value) + b"t"
        case dict():
            opcodes = b"}(" + b"".join(map(each, value.items())) + b"u"
        case Call():
            opcodes = value.line + each([value.arguments]) + b"R"
            opcodes += b"" if value.state is None else each([value.state]) + b"b"
    memo[id(value)] = (len(memo), value)
    return opcodes + b"r" + struct.pack("<I", len(memo) - 1)


class Checkpoint:
    """A fixture taken apart. `root` is its pickle's value, or bytes to stand as the pickle."""

    def __init__(self, path):
        with zipfile.ZipFile(path) as archive:
            self.entries = {name: archive.read(name) for name in archive.namelist()}
        self.root = Loader(io.BytesIO(self.entries["archive/data.pkl"])).load()
        self.claimed_sizes = {}

    def tensor(self, shape, strides, stored=1, value=1.0):
        """A view of a new float32 storage."""
        key = f"new{len(self.entries)}"
        self.entries[f"archive/data/{key}"] = struct.pack("<f", value) * stored
        storage = Storage("storage", named("torch", "FloatStorage"), key, "cpu", stored)
        return named("torch._utils", "_rebuild_tensor_v2")(storage, 0, shape, strides, False, {})

    def ones(self, *shape):
        return self.tensor(shape, [0] * len(shape))

    def evaluate(self, folder):
        data = self.root if isinstance(self.root, bytes) else dump(self.root, {}) + b"."
        with zipfile.ZipFile(folder / "hostile.model", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            for name, content in {**self.entries, "archive/data.pkl": data}.items():
                archive.writestr(name, content)
            for name, size in self.claimed_sizes.items():
                archive.getinfo(name).file_size = size
        return evaluate(folder / "hostile.model", folder)


def evaluate(model, folder):
    (folder / "pair.xyz").write_text("2\n\nH 0 0 0\nO 0 0 1\n")
    # A process that passes either cap dies of a signal. Stacks count as data, so the threads are few.
    capped = f'ulimit -d {1024 * 1024} -t 10 -c 0 && TOKIO_WORKER_THREADS=1 exec "$@"'
    command = ["bash", "-c", capped, "bash", MLIPD, "eval", "pair.xyz", "--json", "--threads=1", f"--model={model}"]
    return subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=120)


@pytest.fixture
def mace():
    return Checkpoint(MACE)


@pytest.fixture
def sevennet():
    return Checkpoint(SEVENNET)


@pytest.fixture
def refusal(tmp_path):
    def refusal(checkpoint):
        result = checkpoint.evaluate(tmp_path)
        assert result.returncode == 1, result.stderr[:1000]
        assert "hostile.model" in result.stderr
        assert len(result.stderr) < 2000
        return result.stderr

    return refusal


def irreps(blocks):
    block, irrep = named("e3nn.o3._irreps", "_MulIr"), named("e3nn.o3._irreps", "Irrep")
    return named("e3nn.o3._irreps", "Irreps")(
        [block((count, irrep((degree, (-1) ** degree)))) for count, degree in blocks]
    )


def linear(module, inputs, outputs, paths, weight):
    """Rewrites an `o3.Linear`."""
    path = functools.cache(lambda pair: named("e3nn.o3._linear", "Instruction")(*pair, (), 1.0))
    module.state.update(irreps_in=irreps(inputs), irreps_out=irreps(outputs), instructions=list(map(path, paths)))
    module.state["weight"] = weight


@pytest.mark.parametrize("path", [MACE, SEVENNET], ids=lambda path: path.name)
def test_a_fixture_that_is_only_taken_apart_runs_within_the_caps(tmp_path, path):
    results = [Checkpoint(path).evaluate(tmp_path), evaluate(path, tmp_path)]
    assert [result.returncode for result in results] == [0, 0], results
    assert json.loads(results[0].stdout)["energy"] == json.loads(results[1].stdout)["energy"]


def test_many_views_of_one_large_storage_load(tmp_path, sevennet):
    storage = sevennet.tensor([0], [1], stored=4 * MIB)
    sevennet.root["model_state_dict"].update({f"empty{index}": storage for index in range(10_000)})
    assert sevennet.evaluate(tmp_path).returncode == 0


PICKLES = {
    "text of 4 GB": (lambda: b"X\xff\xff\xff\xffa.", "opcode 0x58"),
    "text of 2^63 bytes": (lambda: b"\x8d" + struct.pack("<Q", 1 << 63) + b"a.", "opcode 0x8d"),
    "2^40 bytes": (lambda: b"\x96" + struct.pack("<Q", 1 << 40) + b"a.", "opcode 0x96"),
    "a frame of 2^62 bytes": (lambda: b"\x95" + struct.pack("<Q", 1 << 62) + b"N.", "not a PyTorch module"),
    "a huge memo index": (lambda: b"Nr\xff\xff\xff\xff.", "not a PyTorch module"),
    "a memo index that was never set": (lambda: b"j\xff\xff\xff\xff.", "opcode 0x6a"),
    "a zip bomb": (lambda: b"N" * 60 * MIB + b".", "larger than"),
    "millions of values": (lambda: b"N" * 15 * MIB + b".", "opcodes"),
    "millions of marks": (lambda: b"(" * 15 * MIB + b".", "opcodes"),
    "copies of a name": (lambda: b"\x8c\x78" + b"a" * 120 + b"q\0" + b"h\0h\0\x93" * 3 * MIB + b".", "opcodes"),
    "deep tuples": (lambda: b"N" + b"\x85" * 400_000 + b".", "not a PyTorch module"),
    "deep calls": (lambda: b"ca\nb\n" + b")R" * 200_000 + b".", "not a PyTorch module"),
    "deep dictionaries": (lambda: b"}N" * 100_000 + b"N" + b"s" * 100_000 + b".", "not SevenNet's"),
    "a list that holds itself": (lambda: b"]q\0h\0a.", "not a PyTorch module"),
    "a list that doubles 10,000 times": (lambda: b"N" + b"q\0h\0\x86" * 10_000 + b".", "not a PyTorch module"),
}


@pytest.mark.parametrize("name", PICKLES)
def test_a_pickle(refusal, sevennet, name):
    make, cause = PICKLES[name]
    sevennet.root = make()
    assert cause in refusal(sevennet)


def test_a_setting_that_is_nested_deeply_and_shared(refusal, sevennet):
    sevennet.root["config"]["cutoff"] = "here"
    nested = b"N" + b"q\0h\0\x86" * 100_000
    # The fixture's own values must not use that memo index.
    sevennet.root = dump(sevennet.root, {None: None}).replace(b"X\4\0\0\0here", nested) + b"."
    assert "cutoff is not a finite number" in refusal(sevennet)


FREQUENCIES = "edge_embedding.basis_function.coeffs"


@pytest.mark.parametrize(
    ("shape", "strides", "cause"),
    [
        ([1 << 30], [1], "beyond its storage"),
        ([1 << 30], [0], "beyond its storage"),
        ([1 << 30] * 12, [1 << 30] * 12, "beyond its storage"),
        ([1 << 16] * 4, [0] * 4, "beyond its storage"),
        ([1 << 62], [0], "impossible size"),
        ([-1], [1], "impossible size"),
        ([2], [-1], "impossible size"),
        ([1] * 1000, [0] * 1000, "too many dimensions"),
    ],
)
def test_a_tensor_shape(refusal, sevennet, shape, strides, cause):
    sevennet.root["model_state_dict"][FREQUENCIES] = sevennet.tensor(shape, strides)
    assert cause in refusal(sevennet)


@pytest.mark.parametrize(("size", "cause"), [(1 << 60, "larger than"), (1000 * MIB, BUDGET), (8, "new")])
def test_an_entry_that_lies_about_its_size(refusal, sevennet, size, cause):
    tensor = sevennet.root["model_state_dict"][FREQUENCIES] = sevennet.tensor([2], [1], stored=MIB)
    storage = tensor.arguments[0] = tensor.arguments[0]._replace(count=1 << 30)
    sevennet.claimed_sizes[f"archive/data/{storage.key}"] = size
    assert cause in refusal(sevennet)


def test_a_storage_that_is_a_zip_bomb(refusal, sevennet):
    sevennet.root["model_state_dict"][FREQUENCIES] = sevennet.tensor([70 * MIB], [1], stored=70 * MIB, value=0)
    assert BUDGET in refusal(sevennet)


def test_one_large_tensor_in_many_places(refusal, sevennet):
    matrix = sevennet.tensor([4096, 4096], [4096, 1], stored=4096**2, value=0)
    sevennet.root["model_state_dict"].update({f"0_convolution.weight_nn.layer{n}.weight": matrix for n in range(60)})
    assert BUDGET in refusal(sevennet)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"num_convolution_layer": 65_535, "lmax": 12}, "65535 layers"),
        ({"num_convolution_layer": 1 << 40}, "not a count"),
        ({"channel": 65_535}, "its settings call for"),
        ({"channel": 1e300}, "not a count"),
        ({"lmax": 1000}, "1000 as a degree"),
        ({"irreps_manual": ["4x0e+1x255e"] * 6}, "255 as a degree"),
        ({"irreps_manual": ["99999999999x0e"] * 6}, "not a list of irreps"),
        ({"irreps_manual": ["+".join(["0e"] * 160)] * 30_000}, "30000 items"),
        ({"irreps_manual": ["0e+" * MIB] * 6}, "bytes of text"),
        ({"act_radial": "a" * 10 * MIB}, "bytes of text"),
        ({"cutoff": 1e300}, "cutoff"),
    ],
    ids=lambda value: value if isinstance(value, str) else next(iter(value)),
)
def test_a_setting(refusal, sevennet, settings, cause):
    sevennet.root["config"].update(settings)
    assert cause in refusal(sevennet)


def test_a_deep_readout(refusal, sevennet):
    square = sevennet.ones(4, 4)
    layers = {f"readout_FCN.fcn.layer{n}.weight": square for n in range(20_000)}
    sevennet.root["model_state_dict"].update(layers, **{"readout_FCN.fcn.layer20000.weight": sevennet.ones(4, 1)})
    assert "layers or more" in refusal(sevennet)


def test_a_huge_radial_basis(refusal, sevennet):
    state = sevennet.root["model_state_dict"]
    state[FREQUENCIES] = sevennet.ones(5000)
    state.update({f"{layer}_convolution.weight_nn.layer0.weight": sevennet.ones(5000, 12) for layer in range(5)})
    assert "5000 radial basis functions" in refusal(sevennet)


@pytest.mark.parametrize(
    ("name", "count", "cause"), [("a" * 10 * MIB, 1000, "bytes of text"), ("a", 400_000, "400000 items")], ids=range(2)
)
def test_one_name_for_many_heads(refusal, mace, name, count, cause):
    mace.root.state["heads"] = [name] * count
    assert cause in refusal(mace)


def test_one_module_for_many_layers(refusal, mace):
    for part in ["interactions", "products"]:
        layers = mace.root[part].state["_modules"]
        layers.update(dict.fromkeys(map(str, range(2, 20_000)), layers["1"]))
    assert "20000 modules in interactions" in refusal(mace)


def test_a_nested_archive_that_is_a_zip_bomb(refusal, mace):
    nested = io.BytesIO()
    with zipfile.ZipFile(nested, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("a/data.pkl", b"N" * 15 * MIB + b".")
    script = named("_codecs", "encode")(nested.getvalue().decode("latin1"), "latin1")
    mace.root["interactions.0.conv_tp"].state["__codegen__"]["_compiled_main_left_right"] = script
    assert "opcodes" in refusal(mace)


@pytest.mark.parametrize(
    ("blocks", "cause"), [([(1, 0)] * 5000, "5000 blocks"), ([(1, 60_000)], "60000 as a degree")], ids=range(2)
)
def test_irreps(refusal, mace, blocks, cause):
    mace.root["node_embedding.linear"].state["irreps_out"] = irreps(blocks)
    assert cause in refusal(mace)


def test_paths_that_each_join_many_blocks(refusal, mace):
    linear(mace.root["node_embedding.linear"], [(4, 0)], [(1, 0)] * 1000, [], mace.ones(0))
    weight = mace.tensor([30_000_000], [1], stored=30_000_000, value=0)
    linear(mace.root["interactions.0.linear_up"], [(1000, 0)], [(1, 0)], [(0, 0)] * 30_000, weight)
    assert BUDGET in refusal(mace)


def test_paths_that_multiply_from_map_to_map(refusal, mace):
    for name, inputs in [("node_embedding.linear", 4), ("interactions.0.linear_up", 5)]:
        linear(mace.root[name], [(inputs, 0)], [(5, 0)], [(0, 0)] * 2500, mace.ones(2500 * inputs * 5))
    assert "chains of linear maps" in refusal(mace)


def test_a_dense_polynomial(refusal, mace):
    contraction = mace.root["products.0.symmetric_contractions.contractions.0"]
    rows = 400_000
    basis = mace.tensor([9, 9, rows], [9 * rows, rows, 1], stored=81 * rows)
    contraction.state.update(U_matrix_2=basis, weights_max=mace.tensor([4, rows, 5], [0, 0, 0], stored=20 * rows))
    assert BUDGET in refusal(mace)


def embed(mace, blocks):
    """Gives the first layer other inputs. A map with no paths needs no weights."""
    linear(mace.root["node_embedding.linear"], [(4, 0)], blocks, [], mace.ones(0))
    linear(mace.root["interactions.0.linear_up"], blocks, [(5, 0)], [], mace.ones(0))


def test_wide_features(refusal, mace):
    embed(mace, [(65_535, 12)] * 1000)
    assert "numbers in the features of one atom" in refusal(mace)


def test_many_features_in_each_layer(refusal, mace):
    blocks = [(1, 0)] * 1000
    embed(mace, blocks)
    linear(mace.root["products.0.linear"], [(5, 0), (5, 1)], blocks, [], mace.ones(0))
    for part in ["interactions", "products"]:
        layers = mace.root[part].state["_modules"]
        layers.update(dict.fromkeys(map(str, range(60)), layers["0"]))
    assert "operations" in refusal(mace)


def test_a_polynomial_of_many_monomials_and_channels(refusal, mace):
    channels, product = 65_535, mace.root["products.0"]
    inputs, outputs = irreps((channels, degree) for degree in range(3)), [(channels, 0)]
    mace.root["interactions.0.skip_tp"].state.update(irreps_out=inputs, instructions=[], weight=mace.ones(0))
    product["symmetric_contractions"].state.update(irreps_in=inputs, irreps_out=irreps(outputs))
    del product["symmetric_contractions.contractions"].state["_modules"]["1"]
    product["symmetric_contractions.contractions.0"].state.update(
        {f"U_matrix_{order}": mace.ones(0) for order in range(1, 5)},
        correlation=5,
        U_matrix_5=mace.ones(9, 9, 9, 9, 9, 1),
        weights_max=mace.tensor([4, 1, channels], [channels, 0, 1], stored=4 * channels),
    )
    linear(product["linear"], outputs, [(5, 0), (5, 1)], [], mace.ones(0))
    assert "coefficients in its polynomials" in refusal(mace)


def test_code_that_is_a_zip_bomb(refusal):
    compiled = Checkpoint(COMPILED)
    compiled.entries["archive/code/__torch__/mace/modules/blocks.py"] += b" \n" * 30 * MIB
    assert "larger than" in refusal(compiled)


def test_constants_that_are_a_zip_bomb(refusal):
    compiled = Checkpoint(COMPILED)
    compiled.entries["archive/constants.pkl"] = b"N" * 15 * MIB + b"."
    assert "opcodes" in refusal(compiled)


def test_an_embedding_of_countless_charges(refusal):
    omol = Checkpoint(FIXTURES / "mace/omol-like.model")
    omol.root["joint_embedding.embedders.total_charge"].state["weight"] = omol.tensor([MIB, 5], [5, 1], stored=5 * MIB)
    assert "channels in one feature" in refusal(omol)


def test_one_descriptor_for_many_operations(refusal):
    converted = Checkpoint(CONVERTED)
    polynomial = converted.root["products.0.symmetric_contractions.f"].arguments[0]
    polynomial.state["operations"] = polynomial.state["operations"][-1:] * 30_000
    assert BUDGET in refusal(converted)


@pytest.fixture
def lowered():
    return Checkpoint(FIXTURES / "mace/formats/cueq-0.9-fused.model")


def test_many_segments_for_many_operations(lowered, refusal):
    lists = lowered.root["products.0.symmetric_contractions.f.fallback"].state
    lists["operations"], lists["num_operands"] = [0, 1, 2] * 6000, [3] * 6000
    lists["buffer_num_segments"] = [60_000] * 3
    lists["num_paths"] = lists["path_indices_start"] = lists["path_coefficients_start"] = [0] * 6000
    assert BUDGET in refusal(lowered)


@pytest.mark.parametrize("name", ["num_paths", "path_indices_start", "path_coefficients_start"])
def test_lists_of_paths_that_disagree(lowered, refusal, name):
    lowered.root["products.0.symmetric_contractions.f.fallback"].state[name][-1] -= 1
    assert "lists that disagree" in refusal(lowered)


def test_code_with_many_operands(lowered, refusal):
    lowered.root["node_embedding.linear.f.fallback"].state["input_inds"][0] = [0] * 30_000
    assert "30001 operands" in refusal(lowered)


def test_a_dense_projection(refusal):
    converted = Checkpoint(CONVERTED)
    contraction, rows = converted.root["products.0.symmetric_contractions"].state, 50_000
    columns = contraction["weight_shape"][0]
    contraction["weight"] = converted.tensor([4, rows, 3], [3 * rows, 3, 1], stored=12 * rows)
    contraction["projection"] = converted.tensor([rows, columns], [columns, 1], stored=rows * columns)
    assert BUDGET in refusal(converted)


def test_many_coupling_constants_to_work_out(refusal, sevennet):
    wide = "+".join(f"1x{degree}{parity}" for degree in range(13) for parity in "eo")
    sevennet.root["config"].update(use_flash_tp=True, lmax=12, irreps_manual=[wide] * 6)
    state = sevennet.root["model_state_dict"]
    state.update({"onehot_to_feature_x.linear.weight": sevennet.ones(4)})
    state.update({"0_self_interaction_1.linear.weight": sevennet.ones(26)})
    del state["onehot_to_feature_x.linear.bias"], state["0_self_interaction_1.linear.bias"]
    assert BUDGET in refusal(sevennet)
