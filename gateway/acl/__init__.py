"""Security descriptors and what follows from them: values and pure functions."""
