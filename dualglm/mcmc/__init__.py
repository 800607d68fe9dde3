"""The Bayesian engine."""
