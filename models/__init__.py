"""The model registry, the LightningModules, checkpoints and the zoo."""
