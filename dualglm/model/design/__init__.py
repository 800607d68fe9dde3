"""From the terms of a formula to the columns of a model matrix."""
