import torch
from chgnet.model import CHGNet, CHGNetCalculator


class Calculator(CHGNetCalculator):
    def calculate(self, atoms, *arguments):
        # CHGNet cannot take a molecule without a cell, so its users put it in a box.
        if atoms.cell.rank == 0:
            atoms = atoms.copy()
            atoms.center(vacuum=10)
        super().calculate(atoms, *arguments)


def prepare(variant):
    network = CHGNet.load(model_name=variant, use_device="cpu")
    torch.save({"model": network.as_dict()}, "model.pt")
    return lambda _: Calculator(network, use_device="cpu", return_site_energies=True, on_isolated_atoms="ignore")
