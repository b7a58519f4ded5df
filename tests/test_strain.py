"""The protocol of ligand strain, through `mlipd.strain`."""

from pathlib import Path

import numpy as np
import pytest
from ase import Atoms, units
from ase.calculators.calculator import Calculator
from ase.optimize import BFGS
from known_models import FIXTURES
from rdkit import Chem
from rdkit.Chem import AllChem, rdDetermineBonds, rdMolTransforms
from running import serve

import mlipd
from mlipd._strain import protocol, reading, served, settings
from mlipd._strain.topology import Topology

KCAL_MOL = units.kcal / units.mol
MODEL = "7net-0"
CHARGED = "charged"
NO_STEPS = {"local_fmax": 1e9, "global_fmax": 1e9, "conformers": 1, "processes": 1}

pytestmark = pytest.mark.filterwarnings("ignore:.*ligands failed")


def pose(smiles, torsion=None, **properties):
    """A minimum of MMFF94s, or that with the first four atoms turned to `torsion` degrees."""
    molecule = Chem.AddHs(Chem.MolFromSmiles(smiles))
    AllChem.EmbedMolecule(molecule, randomSeed=7)
    AllChem.MMFFOptimizeMolecule(molecule, "MMFF94s")
    if torsion is not None:
        rdMolTransforms.SetDihedralDeg(molecule.GetConformer(), 0, 1, 2, 3, torsion)
    for name, value in {"_Name": smiles, **properties}.items():
        molecule.SetProp(name, str(value))
    return molecule


def atoms_of(molecule, **more):
    return Atoms([atom.GetAtomicNum() for atom in molecule.GetAtoms()], molecule.GetConformer().GetPositions(), **more)


def connections(atoms):
    lines = [f"{atom.symbol} {atom.x:f} {atom.y:f} {atom.z:f}" for atom in atoms]
    molecule = Chem.MolFromXYZBlock("\n".join([str(len(atoms)), "", *lines]))
    rdDetermineBonds.DetermineConnectivity(molecule)
    return Chem.GetAdjacencyMatrix(molecule).tolist()


def through_ase(molecule, calculator, conformers=20, seed=0):
    """The strain by the manual's protocol, with none of the package's code for it."""

    def relaxed(positions, fmax):
        atoms = atoms_of(molecule, calculator=calculator)
        atoms.positions = positions
        kept = BFGS(atoms, logfile=None).run(fmax, steps=1000) and connections(atoms) == connections(atoms_of(molecule))
        return atoms.get_potential_energy() if kept else np.inf

    copy, given, parameters = Chem.Mol(molecule), molecule.GetConformer().GetPositions(), AllChem.ETKDGv3()
    parameters.randomSeed, parameters.pruneRmsThresh, parameters.maxIterations = 1_000_003 + seed, 0.1, 10
    AllChem.EmbedMultipleConfs(copy, conformers, parameters)
    lowest = min(relaxed(start, 0.05) for start in [given, *(each.GetPositions() for each in copy.GetConformers())])
    return (relaxed(given, 0.5) - lowest) / KCAL_MOL


class MMFF(Calculator):
    implemented_properties = ("energy", "forces")

    def __init__(self, molecule):
        super().__init__()
        self.molecule = Chem.Mol(molecule)

    def calculate(self, atoms, *arguments):
        super().calculate(atoms, *arguments)
        self.molecule.GetConformer().SetPositions(atoms.positions)
        properties = AllChem.MMFFGetMoleculeProperties(self.molecule, "MMFF94s")
        field = AllChem.MMFFGetMoleculeForceField(self.molecule, properties)
        self.results = {"energy": field.CalcEnergy() * KCAL_MOL}
        self.results["forces"] = np.reshape(field.CalcGrad(), (-1, 3)) * -KCAL_MOL


@pytest.fixture(scope="module")
def address():
    with serve(f"--model={MODEL}", f"--model={CHARGED}={FIXTURES / 'mace/omol-like.model'}") as server:
        yield server.address


@pytest.fixture
def client(address):
    with mlipd.Client(address) as client:
        yield client


def test_a_small_cage_gets_conformers():
    [result] = mlipd.strain([pose("CC(=O)NC12CC(C1)C2")], conformers=6, processes=1)
    assert result.error is None and result.conformers > 1


def test_mmff_gives_what_ase_does_and_the_threshold_judges():
    # MMFF94s differs from MMFF94 at the nitrogen of an anilide.
    poses = [pose("CCCC", 0), pose("CCCC", 180), pose("CCC(=O)Nc1ccccc1", 70)]
    results = mlipd.strain(poses, conformers=4, seed=3, threshold=3, processes=2)
    for molecule, result in zip(poses, results, strict=True):
        assert result.strain_kcal_mol == pytest.approx(through_ase(molecule, MMFF(molecule), 4, seed=3), abs=1e-3)
        for minimum, energy in [
            (result.local_minimum, result.local_energy),
            (result.global_minimum, result.global_energy),
        ]:
            assert MMFF(molecule).get_potential_energy(atoms_of(minimum)) == pytest.approx(energy, abs=1e-9)
        assert (result.name, result.model, result.warning) == (molecule.GetProp("_Name"), "mmff94s", None)
    assert [result.passes for result in results[:2]] == [False, True]


def test_a_served_model_with_a_term_gives_what_ase_does(address, client):
    poses, terms = [pose("OCCO", 0), pose("CC=O")], [mlipd.D3("pbe")]
    results = mlipd.strain(poses, MODEL, client=client, terms=terms, conformers=3, processes=1)
    calculator = mlipd.RemoteCalculator(address, MODEL, terms=terms)
    for molecule, result in zip(poses, results, strict=True):
        assert result.strain_kcal_mol == pytest.approx(through_ase(molecule, calculator, 3), abs=0.02)
        assert calculator.get_potential_energy(atoms_of(result.local_minimum)) == pytest.approx(result.local_energy)
        assert (result.model, result.model_sha256) == (MODEL, client.evaluate([Atoms("H")], MODEL)[0].model_sha256)
    assert results[0].strain_kcal_mol > 2


def test_charge_and_spin_reach_a_model_that_takes_them(client):
    states = [("CC[O-]", {}, -1, 1), ("C[CH2]", {}, 0, 2), ("CCO", {"spin_multiplicity": "3.0"}, 0, 3)]
    poses = [pose(smiles, **stated) for smiles, stated, *_ in states]
    results = mlipd.strain(poses, CHARGED, client=client, **NO_STEPS)
    for molecule, result, (*_, charge, spin) in zip(poses, results, states, strict=True):
        own, plain = client.evaluate(
            [atoms_of(molecule, info={"charge": charge, "spin": spin}), atoms_of(molecule)], CHARGED
        )
        assert result.local_energy == own.energy != plain.energy
        assert (result.charge, result.spin, result.warning) == (charge, spin, None)


def test_other_models_flag_charges_and_refuse_elements_for_one_ligand_alone():
    poses = [pose("CC[O-]"), pose("CCN"), pose("C[CH2]"), pose("CCO")]
    with pytest.warns(UserWarning, match="1 of 4 ligands failed"):
        anion, amine, radical, neutral = mlipd.strain(poses, FIXTURES / "mace/l2.model", **NO_STEPS)
    assert anion.warning == "its charge is -1, but the model takes no charge"
    assert radical.warning == "its spin is 2, but the model takes no spin"
    assert "atom 2 is N" in amine.error
    assert (neutral.warning, neutral.error) == (None, None)
    assert [each.strain_kcal_mol is None for each in [anion, amine, radical, neutral]] == [False, True, False, False]


def test_a_conformer_whose_proton_moves_is_discarded(client):
    zwitterion = pose("[NH3+]CCC[O-]", 180)
    (result,) = mlipd.strain([zwitterion], MODEL, client=client, conformers=6, global_fmax=0.1)
    assert result.discarded > 0
    assert connections(atoms_of(result.global_minimum)) == connections(atoms_of(zwitterion))


def test_topology_notices_bonds_and_stereochemistry():
    molecule = pose("C/C=C/[C@H](O)C")
    topology, positions = Topology(molecule), molecule.GetConformer().GetPositions()

    def changed(move, *arguments):
        move((copy := Chem.Mol(molecule)).GetConformer(), *arguments)
        return topology.change(copy.GetConformer().GetPositions())

    assert changed(rdMolTransforms.SetDihedralDeg, 1, 2, 3, 4, 110) is None
    assert changed(rdMolTransforms.SetBondLength, 3, 4, 2.2) == "the bond C3-O4 broke"
    assert changed(rdMolTransforms.SetAngleDeg, 4, 3, 5, 55).endswith("formed")
    assert changed(rdMolTransforms.SetDihedralDeg, 0, 1, 2, 3, 30) == "the stereochemistry at C1 changed"
    assert topology.change(-positions) == "the stereochemistry at C3 changed"


def edited(molecule, edit):
    edit(copy := Chem.RWMol(molecule))
    return copy.GetMol()


def without_bonds(molecule):
    return edited(
        molecule, lambda own: [own.RemoveBond(b.GetBeginAtomIdx(), b.GetEndAtomIdx()) for b in molecule.GetBonds()]
    )


def test_each_bad_ligand_has_its_reason_and_the_others_go_on():
    good, flat = pose("CCO"), pose("CCO")
    AllChem.Compute2DCoords(flat)
    cases = [
        (None, "it is None"),
        (Chem.Mol(), "it has 0 atoms"),
        (Chem.MolFromSmiles("CCO"), "0 sets of coordinates"),
        (flat, "2D"),
        (edited(good, lambda own: own.RemoveBond(0, 1)), "2 fragments"),
        (edited(good, lambda own: own.GetAtomWithIdx(3).SetAtomicNum(0)), "atom 3 is no element"),
        (edited(good, lambda own: own.GetAtomWithIdx(0).SetAtomicNum(8)), "valence"),
        (edited(good, lambda own: own.GetConformer().SetAtomPosition(0, [np.nan] * 3)), "not finite"),
        (edited(good, lambda own: own.GetConformer().SetPositions(np.zeros((9, 3)))), "C0 and C1 are at one point"),
        (without_bonds(Chem.RemoveHs(pose("CCCO"))), "it has no bonds"),
        (pose("CCO", formal_charge=1), "formal_charge is 1, but"),
        (pose("CCO", formal_charge="none"), "formal_charge must be"),
        (pose("CCO", spin_multiplicity=2), "26 electrons cannot"),
        (pose("C[CH2]"), "unpaired electrons"),
        (pose("CB(O)O"), "MMFF94s has no parameters"),
    ]
    *failed, last = mlipd.strain([*(molecule for molecule, _ in cases), good], conformers=1, processes=1)
    for result, (_, reason) in zip(failed, cases, strict=True):
        assert reason in result.error
        assert (result.strain_kcal_mol, result.passes) == (None, None)
    assert last.passes


def test_missing_bonds_and_hydrogens_are_supplied():
    acetate = pose("CCC(=O)[O-]", 60, formal_charge=-1)
    whole, unbonded, bare = mlipd.strain(
        [acetate, without_bonds(acetate), Chem.RemoveHs(acetate)], conformers=2, processes=1
    )
    assert (unbonded.local_energy, unbonded.charge) == (pytest.approx(whole.local_energy), -1)
    assert "5 missing hydrogens were added" in bare.warning
    assert bare.global_energy == pytest.approx(whole.global_energy, abs=0.01)


def test_relaxations_that_do_not_converge_give_no_strain():
    poses = [pose("CCCC", 0), pose("CCCC")]
    eclipsed, staggered = mlipd.strain(poses, local_fmax=0.05, steps=2, conformers=1, processes=1)
    assert eclipsed.error == "the pose has no local minimum: it did not converge in 2 steps"
    assert staggered.error.startswith("no generated conformer is left")
    assert (staggered.conformers, staggered.unconverged, staggered.passes) == (1, 1, None)


def test_ligands_that_have_finished_outlast_their_server():
    with serve(f"--model={MODEL}") as server, mlipd.Client(server.address, patience=0) as client:
        poses, chosen = map(reading.pose_of, [pose("O"), *[pose("CCCCCCO")] * 40]), settings.Settings(processes=1)
        found = (result for _, result in protocol.strains(poses, served.Served(client, None, None, ()), chosen))
        assert next(found).passes
        server.close()
        rest = list(found)
    assert [result.name for result in rest] == ["CCCCCCO"] * 40
    assert server.address in rest[-1].error


@pytest.mark.parametrize(
    ("options", "kind", "reason"),
    [
        ({}, mlipd.InvalidRequestError, "name a model; the server has"),
        ({"model": "other"}, mlipd.InvalidRequestError, "there is no model 'other'"),
        ({"model": MODEL, "head": "other"}, mlipd.InvalidRequestError, "head"),
        ({"model": MODEL, "terms": mlipd.D3("other")}, mlipd.InvalidRequestError, "other"),
        ({"client": None, "terms": mlipd.D3("pbe")}, ValueError, "no effect with mmff94s"),
        ({"client": "host:50051"}, TypeError, "mlipd.Client"),
        ({"conformers": 0}, ValueError, "conformers must be from 1"),
        ({"seed": 1.5}, TypeError, "seed must be a whole number"),
        ({"global_fmax": 1}, ValueError, "must not be above local_fmax"),
        ({"poses": Chem.Mol()}, TypeError, "a list of RDKit molecules"),
        ({"poses": ["CCO"]}, TypeError, "pose 0 is str"),
        ({"poses": Path("absent.sdf")}, FileNotFoundError, "no such file"),
    ],
)
def test_what_concerns_all_ligands_is_raised(client, options, kind, reason):
    with pytest.raises(kind, match=reason):
        mlipd.strain(**{"poses": [pose("O")], "client": client, **options})
