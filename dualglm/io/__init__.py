"""Files, in and out. Everything here takes and gives plain values."""
