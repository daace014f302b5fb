"""ScimBa's energy natural gradient on a problem of pinns.py. It runs in an environment of its own.

python benchmarks/scimba_peer.py GIVEN.npz FOUND.npz STEPS BOUNDARY_WEIGHT

The settings are those of the first tutorial for scimba_jax. Its points come from the given pools, as it has no meshes.
"""

import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
from scimba_jax.domains.meshless_domains.domains_nd import HypercubeND
from scimba_jax.nonlinear_approximation.approximation_spaces.approximation_spaces import ApproximationSpace
from scimba_jax.nonlinear_approximation.integration.monte_carlo import DomainSampler, TensorizedSampler
from scimba_jax.nonlinear_approximation.networks.mlp import MLP
from scimba_jax.nonlinear_approximation.numerical_solvers.projectors import Projector
from scimba_jax.physical_models.boundary_residuals import NeumannResidual
from scimba_jax.physical_models.elliptic_pde.laplacians import LaplacianDirichletND

POINTS = 1000  # inside, and as many on each kind of boundary


def main(given, steps, weight):
    dim, strength = given["interior"].shape[2], float(given["strength"])
    pools = {label: jnp.asarray(given[label]) for label in ("interior", "boundary", "insulated") if given[label].size}

    class FromPools(TensorizedSampler):
        def build_sample_func(self, *counts):
            def sample(key):
                key, own = jax.random.split(key)
                picks = jax.random.uniform(own, (POINTS,))
                return key, {name: tuple(x[:, (picks * x.shape[1]).astype(int)]) for name, x in pools.items()}

            return sample

    def source(y):
        return strength * (1 + 3 * jnp.sin(3 * y[..., :1] + 1) * jnp.cos(2 * y[..., 1:2]))

    np.testing.assert_allclose(source(given["nodes"]), given["source"], atol=1e-9)
    box = HypercubeND([(-1.0, 1.0)] * dim, is_main_domain=True)
    model = LaplacianDirichletND(box, source, bc="weak")
    if "insulated" in pools:
        model.physical_residuals["insulated"] = NeumannResidual(model.boundaries["boundary"], model_type="x")
    key = jax.random.PRNGKey(0)
    network = MLP(in_size=dim, out_size=1, hidden_sizes=[16, 16], key=key)
    space = ApproximationSpace({"x": dim}, [(network, "scalar", None)], model_type="x")
    weights = {label: [1.0 if label == "interior" else weight] for label in pools}
    sampler = FromPools([DomainSampler(box)], model_type="x")
    pinn = Projector(model, space, sampler, matrix_regularization=1e-5, weights=weights)

    def timed(count):
        start = time.perf_counter()
        trained = jax.block_until_ready(pinn.project(key, space, count, POINTS, POINTS, scan_chunk=10)[1])
        return trained, time.perf_counter() - start

    first = timed(10)[1]  # which compiles for any multiple of 10 steps
    trained, seconds = timed(steps)
    gradient = jax.grad(lambda y: trained.evaluate(y).sum())(given["nodes"])
    return {"gradient": gradient, "seconds": seconds, "compiling": first - seconds * 10 / steps}


if __name__ == "__main__":
    np.savez(sys.argv[2], **main(dict(np.load(sys.argv[1])), int(sys.argv[3]), float(sys.argv[4])))
