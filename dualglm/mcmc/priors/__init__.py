"""The priors as densities, and how the presets choose them."""
