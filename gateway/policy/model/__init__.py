"""What the service and its clients share: tokens and decisions in `values`, and `rules`."""
