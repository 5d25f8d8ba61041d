"""What the `universal` networks for series learn from."""

from typing import NamedTuple

import numpy as np


class TrainingPair(NamedTuple):
    """A (node, time) series with its damaged copy, for a model that learns from many networks.

    Attributes:
        sigma: The noise level that the model is given for each sensor: NaN for unknown, and 0 for
            none.
        false: The false readings, if they are to be found.
    """

    clean: np.ndarray
    damaged: np.ndarray
    sigma: np.ndarray
    false: np.ndarray | None = None


#: Features and targets by name, each with a row for each sensor. Those of three axes end in time.
Examples = dict[str, np.ndarray]
