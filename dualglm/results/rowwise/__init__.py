"""Results that have a value for each row."""
