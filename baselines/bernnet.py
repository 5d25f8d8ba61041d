"""BernNet (He, Wei, Huang and Xu, 2021)."""

import numpy as np
import torch
from numpy.polynomial import chebyshev
from scipy.stats import binom
from torch import Tensor, nn

from dmpjnet.baselines.common import HIDDEN, MessagePassingGNN, Propagation
from dmpjnet.networks.base import Graph


class BernNet(MessagePassingGNN):
    """Predict at each node alone, then filter by Σₖ θₖ 2⁻ᴷ C(K, k) (2I − L)^(K−k) Lᵏ, with θ ≥ 0.

    L is the normalised Laplacian and K is `degree`. The polynomial is evaluated in the Chebyshev
    basis, which takes K sparse products where the formula takes K(K + 3)/2.
    """

    to_chebyshev: Tensor

    def __init__(
        self, graph: Graph, window: int, hidden: int = HIDDEN, layers: int = 2, degree: int = 10
    ) -> None:
        super().__init__(graph, window, hidden, layers, lambda: nn.Linear(hidden, hidden))
        self.theta = nn.Parameter(torch.ones(degree + 1))
        self.links = Propagation.normalised(graph, sign=-1)
        points = chebyshev.chebpts1(degree + 1)
        bernstein = binom.pmf(np.arange(degree + 1), degree, (points[:, None] + 1) / 2)
        change = torch.tensor(chebyshev.chebfit(points, bernstein, degree)).float()
        self.register_buffer("to_chebyshev", change, persistent=False)

    def run_on(self, features: Tensor, links: Propagation) -> Tensor:
        return self.run_layers(features)

    def after_head(self, predictions: Tensor, links: Propagation) -> Tensor:
        """Apply the Bernstein polynomial."""
        first, second, *rest = self.to_chebyshev @ self.theta.relu()
        previous, current = predictions, links(predictions)
        total = first * previous + second * current
        for weight in rest:
            previous, current = current, 2 * links(current) - previous
            total = total + weight * current
        return total
