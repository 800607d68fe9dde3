"""Quantities derived from a fit, each written once for both engines."""
