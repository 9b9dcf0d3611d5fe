"""Fuzz targets for the parsers that the project has written itself. `scripts/fuzz` runs them."""
