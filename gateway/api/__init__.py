"""Code generated from proto/ by scripts/generate. Do not edit."""
