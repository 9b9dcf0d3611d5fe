"""abegate: SMB shares over NFSv4.2, with each user's own view of them."""
