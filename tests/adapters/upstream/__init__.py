"""A module for each package. Its `prepare(variant)` writes the model's files into the working directory, and returns
the function from a head to the package's own calculator."""


def perturb(network, deviation=0.05):
    """Biases that start at zero would hide mistakes."""
    for weight in network.parameters():
        weight.data += deviation * weight.data.new_empty(weight.shape).normal_()
    return network
