"""Group effects: their terms, their covariance, and integrating them out."""
