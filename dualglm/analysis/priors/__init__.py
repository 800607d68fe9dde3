"""What the priors imply."""
