"""One user's view of the store: the only door from the front end to files."""
