"""What an engine hands over: an estimate with its covariance, or draws."""
