"""Estimators turn a model's recursion into one that also yields derivatives, and know where they are biased."""
