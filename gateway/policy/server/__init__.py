"""The policy service's own side.

`service` has the gRPC methods. Each `export` polls its share's settings and `share_acl`, and
`exports` keeps them as the configuration has them. `rule_store` holds the rules. The exports of
one server share a `connection`.
"""
