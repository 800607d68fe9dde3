"""The samplers, and running one until its draws can be trusted."""
