"""Integrate over a mesh file, and over one of its groups, with error bars."""

from pathlib import Path

import torch

import meshquad as mq

mesh = mq.read(Path(__file__).parent.parent / "meshes" / "plate.msh")
print(mesh)

# The integrand is a function of points (N, D), or a formula.
estimate = mq.integrate(lambda x: torch.exp(-x[:, 0]) * x[:, 1], mesh, rtol=1e-8, seed=0)
print(f"exp(-x) y over the plate: {estimate}, from {estimate.n_points:,} points")

on_boundary = mq.integrate("x^2", mesh.group("hot"), rtol=1e-8, seed=0)
print(f"x^2 round the hot hole:   {on_boundary}")
