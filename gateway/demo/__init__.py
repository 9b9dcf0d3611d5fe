"""A private Samba, a gateway and two users, to show the product working."""
