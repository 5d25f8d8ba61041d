"""What the commands do: train, evaluate, compare, fit the oracle, restore."""
