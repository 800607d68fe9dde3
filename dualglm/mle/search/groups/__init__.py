"""The maximum of a likelihood with its group effects integrated out."""
