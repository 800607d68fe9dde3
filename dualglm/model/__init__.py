"""What a model is. Nothing here knows of an engine."""
