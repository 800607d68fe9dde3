"""Coverage, by simulation."""
