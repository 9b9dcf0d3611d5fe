"""Files by lasting identity, cached and kept fresh."""
