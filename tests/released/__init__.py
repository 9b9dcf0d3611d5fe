"""What each release has promised to keep, in a folder named after its version."""
