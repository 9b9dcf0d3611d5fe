"""The protocol's numbers and messages, declared once for both directions."""
