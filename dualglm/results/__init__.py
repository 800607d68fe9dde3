"""All that the two kinds of fit share, written once."""
