import copy

import pytest
import torch
from lightning import LightningDataModule

from dmpjnet.models.lean import LeanModule
from dmpjnet.runs.engine import make_trainer

BATCHES = [{"x": x} for x in torch.linspace(-3, 3, 24).view(4, 3, 2)]


class Line(LeanModule):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 1)

    def training_step(self, batch, index):
        return self.layer(batch["x"]).square().mean()

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.05)


class Plain(LightningDataModule):
    has_batch_hooks = False

    def train_dataloader(self):
        return torch.utils.data.DataLoader(BATCHES, batch_size=None)


class Doubling(LightningDataModule):
    train_dataloader = Plain.train_dataloader

    def on_after_batch_transfer(self, batch, dataloader_idx):
        return {"x": 2 * batch["x"]}


@pytest.mark.parametrize(("data", "factor"), [(Plain, 1), (Doubling, 2)])
@pytest.mark.parametrize(("limit", "accumulate"), [(None, 1), (0.1, 1), (None, 2)])
def test_it_takes_the_steps_of_a_plain_loop(data, factor, limit, accumulate):
    model = Line()
    expected = copy.deepcopy(model)
    optimizer = expected.configure_optimizers()
    for index, batch in enumerate(BATCHES, 1):
        (expected.training_step({"x": factor * batch["x"]}, index) / accumulate).backward()
        if index % accumulate == 0:
            torch.nn.utils.clip_grad_norm_(expected.parameters(), limit or torch.inf)
            optimizer.step()
            optimizer.zero_grad()
    options = {"gradient_clip_val": limit, "accumulate_grad_batches": accumulate}
    make_trainer(options, max_epochs=1).fit(model, datamodule=data())
    torch.testing.assert_close(model.state_dict(), expected.state_dict())
