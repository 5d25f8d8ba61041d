"""SAITS's two blocks, against PyPOTS's own forward pass."""

import pytest
import torch

import dmpjnet


def saits(**options):
    return dmpjnet.create_model("saits", dmpjnet.graphs.grid(3), window=6, **options).eval()


def inputs():
    return 5 + torch.randn(2, 6, 3), (torch.rand(2, 6, 3) > 0.4).float()


def by_pypots(network, x, mask):
    return network.backbone(x, mask, 1 - torch.eye(6)[None])[2]


@pytest.mark.parametrize("heads", [1, 4])
def test_the_published_form_is_that_of_pypots(heads):
    network, (x, mask) = saits(residual=False, heads=heads, layers=2), inputs()
    restored = network(x.mT, mask=mask.mT > 0).mT
    torch.testing.assert_close(restored, by_pypots(network, x * mask, mask))


def test_the_second_block_sees_the_gaps_filled_with_the_first_estimate():
    network, (x, mask), seen = saits(), inputs(), []
    torch.nn.init.zeros_(network.backbone.reduce_dim_z.weight)
    torch.nn.init.constant_(network.backbone.reduce_dim_z.bias, 0.25)  # the first correction
    network.backbone.embedding_2.register_forward_pre_hook(lambda _, given: seen.append(given[0]))
    network(x.mT, mask=mask.mT > 0)
    torch.testing.assert_close(seen[0], torch.where(mask > 0, x, x + 0.25))


def test_weights_that_were_trained_on_the_bare_correction_give_what_they_gave():
    network, (x, mask) = saits(), inputs()
    state = {k: v for k, v in network.state_dict().items() if k.startswith("backbone.")}
    network.load_state_dict(state)
    stored_again = saits()
    stored_again.load_state_dict(network.state_dict())
    restored = stored_again(x.mT, mask=mask.mT > 0).mT
    torch.testing.assert_close(restored, x + by_pypots(network, x, mask))
