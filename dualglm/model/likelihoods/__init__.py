"""All that an engine knows of a family."""
