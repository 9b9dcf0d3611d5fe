"""The configuration and credentials files."""
