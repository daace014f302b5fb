"""Two ranks of one thread each beside one such rank, and the bytes that they sum or broadcast."""

import json
import os
import subprocess
import sys
import time


def measure():
    import cases
    import torch

    import meshquad as mq
    from meshquad.support.ranks import _launched

    ranks, found = _launched(), {}

    def integrand(x):
        return torch.exp(x[:, 0] + x[:, 1] * x[:, 2])

    def steps(problem, first, last, **options):
        marks = []
        mq.solve(problem, steps=last, seed=0, tol=1e-12, callback=lambda *_: marks.append(mark()), **options)
        return [(b - a) / (last - first) for a, b in zip(marks[first - 1], marks[-1], strict=True)]

    def mark():
        return time.perf_counter(), ranks.bytes

    mq.integrate(integrand, mq.box(3, "tetra"))
    mesh, start = mq.box(80, "tetra"), mark()
    mq.integrate(integrand, mesh, seed=0)
    found["`integrate` on 2.6 million tetrahedra"] = [b - a for a, b in zip(start, mark(), strict=True)]
    found["a Gauss-Newton step on the cube"] = steps(cases.cube()[0], 5, 15, elements=False)
    found["an Adam step on 20,000 nodes"] = steps(cases.square()[0], 10, 60, optimizer="adam", points=20_000)
    if ranks.rank == 0:
        print(json.dumps(found))


def launch(count):
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", str(count)]
    command += ["--local-addr", "127.0.0.1", "--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0", __file__]
    settings = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "PYTHONWARNINGS": "ignore"}
    settings["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    return json.loads(subprocess.run(command, env=os.environ | settings, check=True, stdout=subprocess.PIPE).stdout)


if "RANK" in os.environ:
    measure()
else:
    one, two = launch(1), launch(2)
    print("| work | one rank | two ranks | speed-up | bytes |\n" + "| --- " * 5 + "|")
    for work, (seconds, size) in two.items():
        print(f"| {work} | {one[work][0]:.3g} s | {seconds:.3g} s | {one[work][0] / seconds:.2f}× | {size:,.0f} |")
