"""The cause of extra variance, and its remedy."""
