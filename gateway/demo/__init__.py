"""`abegate demo`: a private Samba, a gateway and two users, to show the product working.

`run` starts them with `harness`, builds the `tree`, and prints the `comparison`.
"""
