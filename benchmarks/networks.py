"""A plain network of one's own on meshes that are no boxes: with and without the cutoff, by Adam and by SOAP."""

import warnings

import torch
from timing import print_header, print_row
from torch import nn

import meshquad as mq

SOURCE = "4 + 12*sin(3*x + 1)*cos(2*y)"  # quite unlike a constant one, which the cutoff alone would solve
RUNS = {
    "Adam, no cutoff": {"optimizer": "adam"},
    "Adam": {"optimizer": "adam", "cutoff": True},
    "SOAP, Monte Carlo": {"optimizer": "soap", "cutoff": True, "rule": "MC"},
    "SOAP": {"optimizer": "soap", "cutoff": True},
}


def network():
    torch.manual_seed(0)
    return nn.Sequential(*(each for size in (2, 48, 48) for each in (nn.Linear(size, 48), nn.Tanh())), nn.Linear(48, 1))


def main():
    warnings.simplefilter("ignore", mq.MeshquadWarning)
    print_header("mesh", *RUNS)
    for name, mesh in (("the plate with holes", mq.example("plate")), ("an L-shape", mq.l_shape(size=0.1))):
        problem = mq.Poisson(mesh, source=SOURCE, dirichlet=0)
        found = [mq.solve(problem, model=network(), steps=600, points=600, seed=0, **each) for each in RUNS.values()]
        print_row(name, *(f"{100 * each.error_estimate:.1f} %" for each in found))


if __name__ == "__main__":
    main()
