"""`torch.linalg.eigh` for ONNX, which has no decompositions: Jacobi's method in a loop.

Each round turns n/2 disjoint pairs of coordinates at once, so that each pair's entry becomes zero.
The pairs then change as in a round-robin tournament, and n − 1 rounds bring all of them together.
"""

# A script's annotations are ONNX's types, which mypy misreads.
# mypy: disable-error-code="misc, has-type, call-overload, type-arg"

from typing import Any

import numpy as np
from onnx import numpy_helper
from onnxscript import DOUBLE, INT64, script
from onnxscript import opset18 as op

_SWEEPS = 12  # convergence is quadratic, and takes about 10 for a few hundred rows


@script(default_opset=op)
def _diagonalised(
    matrix: DOUBLE[...],
    vectors: DOUBLE[...],
    rounds: INT64,
    order: INT64[...],
    places: INT64[...],
    tiny: DOUBLE[...],
) -> tuple[DOUBLE[...], DOUBLE[...]]:
    for _round in range(rounds):
        entries = op.Gather(op.Flatten(matrix), places, axis=1)
        first, second, between = op.Split(entries, axis=1, num_outputs=3)
        gap = second - first
        twice = between + between
        size = op.Max(op.Abs(gap) + op.Sqrt(gap * gap + twice * twice), tiny)
        tangent = op.Sign(op.Sign(gap) + 0.5) * twice / size
        cos = 1.0 / op.Sqrt(1.0 + tangent * tangent)
        sin = tangent * cos
        # Turn the rows of both, and then the matrix's columns. The exporter takes no nested script.
        top, bottom = op.Split(op.Concat(matrix, vectors, axis=2), axis=1, num_outputs=2)
        both = op.Concat(cos * top - sin * bottom, sin * top + cos * bottom, axis=1)
        matrix, vectors = op.Split(op.Gather(both, order, axis=1), axis=2, num_outputs=2)
        top, bottom = op.Split(op.Transpose(matrix, perm=[0, 2, 1]), axis=1, num_outputs=2)
        both = op.Concat(cos * top - sin * bottom, sin * top + cos * bottom, axis=1)
        matrix = op.Gather(both, order, axis=1)
    return matrix, vectors


def eigh(matrices: Any, UPLO: str = "L", compute_v: bool = True) -> tuple[Any, Any]:
    """Ascending eigenvalues and eigenvectors of float64 symmetric (batch, n, n) matrices."""

    def constant(values: Any) -> Any:
        return op.Constant(value=numpy_helper.from_array(np.asarray(values)))

    size = matrices.shape[-1]
    even = size + size % 2  # an added row of zeros is never turned
    top, bottom = np.arange(even).reshape(2, -1)
    order = np.concatenate([top[:1], bottom[:1], top[1:-1], bottom[1:], top[-1:]])
    places = np.concatenate([top * (even + 1), bottom * (even + 1), top * even + bottom])
    padded = op.Pad(matrices, constant([0, 0, 0, 0, even - size, even - size]))
    diagonal, rows = _diagonalised(
        padded,
        op.Expand(constant(np.eye(even)), op.Shape(padded)),
        constant(_SWEEPS * (even - 1)),
        constant(order if even > 2 else [0, 1]),
        constant(places[:, None]),
        constant(1e-150),
    )
    values = op.Gather(op.Flatten(diagonal), constant(np.arange(size) * (even + 1)), axis=1)
    values, ranks = op.TopK(values, constant([size]), largest=0)
    rows = op.Slice(rows, constant([0, 0]), constant([size, size]), constant([1, 2]))
    rows = op.GatherND(rows, op.Unsqueeze(ranks, constant([2])), batch_dims=1)
    return values, op.Transpose(rows, perm=[0, 2, 1])
