"""Analyses of one or more fits: their numbers and their verdicts."""
