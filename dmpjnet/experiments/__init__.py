"""Many runs: comparisons, and the oracle of the paper."""
