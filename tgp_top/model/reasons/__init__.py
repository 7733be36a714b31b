"""The evidence for one tuple, as sentences."""
