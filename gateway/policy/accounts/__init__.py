"""Who is who: accounts, their groups and their Unix ids.

`resolver` runs the functions of `tokens`, `names` and `user_lists` on a thread, since all but
itself block. They get an `idmap`, which joins the server's account `lookup` to the `idmap_backends`
and `idmap_nss`. `principals` and `unix_groups` serve `tokens`.
"""
