"""A function to maximise, and the one optimiser that climbs it."""
