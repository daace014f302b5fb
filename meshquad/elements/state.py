"""The vector of unknowns, in which the energy is minimised.

A *state* stands for the function w + α T + β R. It is flat: first the nodal values (N m,) of the finite element
function w, then the factor α of the trial function T, and then the factor β of the Dirichlet remainder R. Gradients
and loads have the same layout.
"""

import numpy as np

from .space import Space

NODAL = slice(None, -2)  # where the nodal values stand in a state
TRIAL, REMAINDER = -2, -1  # where the two factors do


def state_of(values: np.ndarray, trial: float = 0.0, remainder: float = 0.0) -> np.ndarray:
    """Make the state with some nodal values (N, m), and these factors of T and R."""
    return np.append(values.ravel(), [trial, remainder])


def nodal_values(space: Space, state: np.ndarray) -> np.ndarray:
    """Give a view (N, m) of a state's nodal values."""
    return state[NODAL].reshape(space.shape)
