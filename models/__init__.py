"""The model registry, the LightningModule, checkpoints and the zoo."""
