"""All that is particular to XLA. Without it the results are the same, only slower."""
