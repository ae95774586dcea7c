"""Linear algebra and sums by group, on plain arrays."""
