"""Answers without simulation: chains, Poisson equations and longest paths. It knows no model."""
