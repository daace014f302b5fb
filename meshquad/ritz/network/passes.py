"""The compiled passes through a narrow network, for one block of `LANES` points after another.

A reverse pass gives ∇u. The parameters' gradient of c₀ u + c·∇u is then c₀ ∂u/∂θ plus the derivative of ∂u/∂θ along
c, which takes one tangent pass through that same reverse pass: six matrix products a layer, in any dimension.

Both kernels begin with the same arguments:

weights (P,)
layers (L + 2, 3)
    For the inputs, each hidden layer and the outputs: its first row, its width, and where its weights begin.
steps (n, 5)
    Those of the `Polynomials`, or none.
features (F, 1 + D, K)
    The inputs' jets. There are at least `LANES` points, and the last block overlaps the one before.
start, end
    The blocks to work on.
tape (blocks × (1 + O) × rows, LANES)
    For each block, the neurons' values, and then each output's derivatives in the neurons' sums.
work (4 × n, LANES)
    Room to work in, where n is at least the number of neurons, of inputs, and of entries in a point's jets.

Numba would compile a kernel anew for each literal argument, so those are cast.
"""

from numpy import int64, ndarray, uint64

from ...support.kernels import kernel
from ...support.lanes import LANES, accumulate, at_least, at_most, load, store, zeros

_SATURATED = 20.0  # beyond which tanh rounds to 1


@kernel
def evaluate(
    weights: ndarray,
    layers: ndarray,
    steps: ndarray,
    features: ndarray,
    start: int,
    end: int,
    tape: ndarray,
    work: ndarray,
    series: ndarray,
    jets: ndarray,
) -> None:
    """Fill `jets` (O, 1 + D, K) with those of the last layer's sums. A `tape` of one block serves for all.

    `series` (O × (1 + D) × n,) turns the polynomials' basis into their part of the jets.
    """
    depth, outputs, channels, count = len(layers) - 2, len(jets), features.shape[1], len(steps)
    top, width, last = layers[depth, 0], layers[depth, 1], layers[depth + 1, 2]
    columns = (len(weights) - last) // outputs - 1
    rows, basis, spare = top + width, int64(0), len(work) // 2
    for block in range(start, end):
        first, values = min(block * LANES, features.shape[2] - LANES), block * (1 + outputs) * rows % len(tape)
        # The forward pass, for the neurons' values.
        for i in range(layers[0, 1]):
            store(tape, values + i, load(features, (i, 0, first)))
        for layer in range(1, depth + 1):
            row, n, at, below, m = _layer(layers, layer)
            _product(weights, at, m, int64(1), n, m, tape, values + below, tape, values + row)
            for i in range(n):
                # Lambert's continued fraction gives the tanh of a 32nd of the sum as p / q. That is doubled five times.
                x = load(tape, values + row + i) + weights[at + n * m + i]
                x = at_least(at_most(x, _SATURATED), -_SATURATED) * (1 / 32)
                s = x * x
                p = x * (1.0 + s * (2 / 15 + s * (2 / 585 + s * (4 / 225225))))
                q = 1.0 + s * (7 / 15 + s * (1 / 39 + s * (2 / 6435 + s * (1 / 2027025))))
                for _ in range(5):
                    p, q = (p + p) * q, p * p + q * q
                store(tape, values + row + i, p / q)
        # The polynomials' part of the jets.
        _basis(steps, tape, values, work, basis)
        _product(series, int64(0), count, int64(1), outputs * channels, count, work, basis, work, spare)
        # For each output: its value, a reverse pass down to the inputs, and the chain rule through their jets.
        for output in range(outputs):
            deltas = values + (1 + output) * rows
            own, total = last + output * columns, zeros(tape) + weights[last + outputs * columns + output]
            for i in range(width):
                value = load(tape, values + top + i)
                total += weights[own + i] * value
                store(tape, deltas + top + i, weights[own + i] * (1.0 - value * value))
            for layer in range(depth, 0, -1):
                row, n, at, below, m = _layer(layers, layer)
                _product(weights, at, int64(1), m, m, n, tape, deltas + row, tape, deltas + below)
                for i in range(below, row if layer > 1 else below):
                    value, delta = load(tape, values + i), load(tape, deltas + i)
                    store(tape, deltas + i, delta * (1.0 - value * value))
            for channel in range(channels):
                for i in range(layers[0, 1] if channel else 0):
                    total += load(tape, deltas + i) * load(features, (i, channel, first))
                for i in range(len(features) if columns > width else 0):
                    total += weights[own + width + i] * load(features, (i, channel, first))
                store(jets, (output, channel, first), total + load(work, spare + output * channels + channel))
                total = zeros(tape)


@kernel
def differentiate(
    weights: ndarray,
    layers: ndarray,
    steps: ndarray,
    features: ndarray,
    start: int,
    end: int,
    tape: ndarray,
    work: ndarray,
    cotangents: ndarray,
    places: ndarray,
    target: ndarray,
) -> None:
    """Add the derivatives in the weights of `cotangents` (O, 1 + D, R, blocks × LANES) × jets to a `target`.

    That is (n, R, P, LANES), and each block adds to the one of the n that `places` gives it. With a last axis of one
    register, it gets partial sums over the points.
    """
    depth, outputs, channels = len(layers) - 2, len(cotangents), features.shape[1]
    top, width, last = layers[depth, 0], layers[depth, 1], layers[depth + 1, 2]
    columns, folded = (len(weights) - last) // outputs - 1, target.shape[3] < LANES
    rows, room = top + width, len(work) // 4
    tangents, bends, basis, spare = int64(0), room, 2 * room, 3 * room
    for b in range(start, end):
        values = b * (1 + outputs) * rows
        first, place, own = min(b * LANES, features.shape[2] - LANES), places[b], b * LANES
        _basis(steps, tape, values, work, basis)
        for pair in range(cotangents.shape[2] * outputs):
            r, output = pair // outputs, pair % outputs
            deltas = values + (1 + output) * rows
            level, at = load(cotangents, (output, 0, r, own)), last + output * columns
            accumulate(target, (place, r, last + outputs * columns + output), level, folded)
            # The inputs' derivatives along c. With more columns than neurons, the inputs reach the last layer too.
            for i in range(len(features) if columns > width else layers[0, 1]):
                total = zeros(tape)
                for channel in range(1, channels):
                    total += load(cotangents, (output, channel, r, own)) * load(features, (i, channel, first))
                store(work, tangents + i, total)
                if columns > width:
                    total += level * load(features, (i, 0, first))
                    accumulate(target, (place, r, at + width + i), total, folded)
            # Each polynomial times c₀, plus its derivative along c, follows the recurrence of the polynomials.
            store(work, spare, level)
            for i in range(1, len(steps)):
                axis, one, two, later = steps[i, 0], steps[i, 1], steps[i, 2], steps[i, 3]
                total = load(tape, values + axis) * load(work, spare + one)
                total += load(work, tangents + axis) * load(work, basis + one)
                total = (2 + 2 * later) * total - later * load(work, spare + two)
                store(work, spare + i, total)
                if steps[i, 4]:
                    accumulate(target, (place, r, at + columns - len(steps) + i), total * (1 / steps[i, 4]), folded)
            # The tangent pass: each neuron's derivative along c, and what tanh's curvature adds to its cotangent.
            for layer in range(1, depth + 1):
                row, n, begin, below, m = _layer(layers, layer)
                _product(weights, begin, m, int64(1), n, m, work, tangents + below, work, tangents + row)
                for i in range(row, row + n):
                    value, tangent = load(tape, values + i), load(work, tangents + i)
                    store(work, bends + i, -2.0 * value * tangent * load(tape, deltas + i))
                    store(work, tangents + i, tangent * (1.0 - value * value))
            # The reverse pass, which adds up each layer's gradient.
            for layer in range(depth, 0, -1):
                row, n, begin, below, m = _layer(layers, layer)
                for i in range(n):
                    value, delta = load(tape, values + row + i), load(tape, deltas + row + i)
                    bend = load(work, bends + row + i)  # it becomes the whole cotangent of the neuron's sum
                    if layer == depth:
                        bend += level * delta
                        total = level * value + load(work, tangents + top + i)
                        accumulate(target, (place, r, at + i), total, folded)
                    else:
                        bend += load(work, spare + i) * (1.0 - value * value)
                    store(work, bends + row + i, bend)
                    accumulate(target, (place, r, begin + n * m + i), bend, folded)
                    for j in range(m):
                        total = bend * load(tape, values + below + j)
                        total += delta * load(work, tangents + below + j)
                        accumulate(target, (place, r, begin + i * m + j), total, folded)
                if layer > 1:
                    _product(weights, begin, int64(1), m, m, n, work, bends + row, work, spare)


@kernel
def _layer(layers: ndarray, layer: int) -> tuple[int, int, int, int, int]:
    """Give a layer's first row, its width and where its weights begin, and the first row and width of that below."""
    return layers[layer, 0], layers[layer, 1], layers[layer, 2], layers[layer - 1, 0], layers[layer - 1, 1]


@kernel
def _product(
    entries: ndarray,
    first: int,
    down: int,
    across: int,
    rows: int,
    columns: int,
    source: ndarray,
    start: int,
    target: ndarray,
    place: int,
) -> None:
    """Multiply the rows of `source` from `start` on by the matrix that has a `first` entry and two strides."""
    for i in range(0, rows, 3):  # three rows at once fill twelve registers, and the last may be found twice
        j, k = min(i + 1, rows - 1), min(i + 2, rows - 1)
        a = b = c = zeros(source)
        for column in range(columns):
            value, at = load(source, start + column), first + column * across
            a += entries[uint64(at + i * down)] * value  # an unsigned index is not tested for a negative one
            b += entries[uint64(at + j * down)] * value
            c += entries[uint64(at + k * down)] * value
        store(target, place + i, a)
        store(target, place + j, b)
        store(target, place + k, c)


@kernel
def _basis(steps: ndarray, tape: ndarray, values: int, work: ndarray, basis: int) -> None:
    """Evaluate the polynomials' basis into the rows of `work` from `basis` on, by Chebyshev's recurrence."""
    store(work, basis, zeros(work) + 1.0)
    for i in range(1, len(steps)):
        raised, later = load(tape, values + steps[i, 0]) * load(work, basis + steps[i, 1]), steps[i, 3]
        store(work, basis + i, (2 + 2 * later) * raised - later * load(work, basis + steps[i, 2]))
