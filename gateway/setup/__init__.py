"""Writing a configuration and trying it out, with no service running."""
