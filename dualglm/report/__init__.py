"""One document model, its renderers and its plots. Everything here takes plain values."""
