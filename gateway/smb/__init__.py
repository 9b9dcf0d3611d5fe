"""The SMB client, and account and share look-ups."""
