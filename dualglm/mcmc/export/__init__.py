"""The model and its draws, in the terms of PyMC and ArviZ."""
