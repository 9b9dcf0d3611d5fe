"""Probes and metrics, over HTTP.

`monitor` answers for a `gateway` or a `policy` service, through `http`. `families` names the
numbers that other packages count in `common/metrics.py`.
"""
