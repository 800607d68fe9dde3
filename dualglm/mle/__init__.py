"""The likelihood engine."""
