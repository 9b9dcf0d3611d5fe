"""`abegate explain`. The `explainer` picks what decided each right, and `reasons` words it."""
