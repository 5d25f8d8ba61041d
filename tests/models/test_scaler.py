import numpy as np
import pytest
import torch

from dmpjnet.models.scaler import Scaler

NAN = torch.nan
TRAINING = torch.tensor([[1.0, 7, NAN], [5, 7, NAN], [NAN, 7, NAN]])


def test_each_node_is_scaled_by_its_own_readings_and_a_dead_one_by_everyones():
    scaler = Scaler(3)
    scaler.fit(TRAINING, 1.0, "node")
    np.testing.assert_allclose(scaler.mean[:, 0], [3, 7, 27 / 5])
    np.testing.assert_allclose(scaler.spread[:, 0] ** 2, [4 + 1, 0 + 1, 8 / 5 + 1], rtol=1e-6)


@pytest.mark.parametrize("mode", ["node", "centre", "global", "none"])
def test_constant_data_without_noise_stays_finite(mode):
    scaler, x = Scaler(2), torch.full((2, 4), 3.0)
    scaler.fit(x.T, 0.0, mode)
    torch.testing.assert_close(scaler.inverse(scaler(x)), x)
