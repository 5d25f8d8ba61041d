"""The paper's formulas as dense NumPy, sharing no code with the package."""

import numpy as np
from scipy.linalg import block_diag, dft


def gft_eigenpairs(fourier, angles):
    """Eigenpairs of a GFT matrix, in the order of `angles`, with −1 above the branch cut."""
    values, vectors = np.linalg.eig(fourier)
    values = np.where(np.abs(values.imag) < 1e-10, values.real + 0j, values)
    order = np.lexsort((values.real, np.angle(values).round(9)))
    ranks = np.argsort(np.argsort(angles.round(9), kind="stable"))
    return values[order][ranks], vectors[:, order][:, ranks]


def mpgfrft(fourier, angles, orders, kind):
    values, vectors = gft_eigenpairs(fourier, angles)
    if kind == "I":
        return vectors @ np.diag(values**orders) @ np.linalg.inv(vectors)
    inverse = np.linalg.inv(np.vander(values, increasing=True))
    return sum(
        (inverse[n] @ values**order) * np.linalg.matrix_power(fourier, n)
        for n, order in enumerate(orders)
    )


def hermite_modes(length):
    """Eigenvectors of Candan's commuting matrix, which the DFT itself sorts into four families."""
    steps = np.arange(length)
    neighbours = np.roll(np.eye(length), 1, 0)
    commuting = neighbours + neighbours.T + np.diag(2 * np.cos(2 * np.pi * steps / length))
    fourier = dft(length, "sqrtn")
    values, vectors = np.linalg.eigh(commuting + 20 * fourier.real + 50 * fourier.imag)
    families = np.round(np.angle(np.diag(vectors.T @ fourier @ vectors)) / (-np.pi / 2)) % 4
    indices = np.array([*range(length - 1), length - length % 2])
    ranked = {f: [i for i in np.argsort(-values) if families[i] == f] for f in range(4)}
    return indices, vectors[:, [ranked[k % 4][k // 4] for k in indices]]


def mpdfrft(orders, kind):
    length = len(orders)
    indices, vectors = hermite_modes(length)

    def first_type(powers):
        return vectors @ np.diag(np.exp(-0.5j * np.pi * indices * powers)) @ vectors.T

    if kind == "I":
        return first_type(orders)
    offsets = np.arange(length) - length * orders / 4
    weights = (1 - np.exp(2j * np.pi * offsets)) / (1 - np.exp(2j * np.pi * offsets / length))
    root = first_type(4 / length)
    return sum(w / length * np.linalg.matrix_power(root, t) for t, w in enumerate(weights))


def dmpjfrft(fourier, angles, graph_orders, time_orders, graph_type, time_type):
    blocks = [mpgfrft(fourier, angles, column, graph_type) for column in graph_orders.T]
    return np.kron(mpdfrft(time_orders, time_type), np.eye(len(fourier))) @ block_diag(*blocks)
