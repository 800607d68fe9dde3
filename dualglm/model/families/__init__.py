"""Response distributions with one linear predictor."""
