"""R-style formulas: read as text and interpreted, never run as Python."""
