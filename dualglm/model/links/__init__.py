"""Link functions."""
