"""Whether a posterior can be believed, and how well it predicts."""
