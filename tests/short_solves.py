"""Short solves, and the check on their error estimates."""

import meshquad as mq


def quick(problem, steps=10, **options):
    """A small network alone."""
    return mq.solve(problem, **{"seed": 0, "steps": steps, "network": [10, 10], "elements": False} | options)


def brief(problem, **options):
    """A tiny network, which leaves the elements the most to do."""
    return mq.solve(problem, **{"seed": 0, "steps": 2, "network": [4], "elements": True} | options)


def assert_honest(solution, error, most):
    assert error < most
    assert 0.7 * error < solution.error_estimate < 1.5 * error
