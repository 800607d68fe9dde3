"""Predictions scored on rows that the fit has not seen."""
