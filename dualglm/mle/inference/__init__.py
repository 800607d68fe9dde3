"""Errors, intervals and tests, from a maximum."""
