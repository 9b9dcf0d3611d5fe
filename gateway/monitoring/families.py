"""The metrics' names. docs/monitoring.md describes each."""

from collections.abc import Iterator, Mapping
from itertools import accumulate

from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from gateway.api.admin_pb2 import GatewayStatus
from gateway.common.metrics import BOUNDS, Timing, counts
from gateway.common.version import version
from gateway.nfs.wire.numbers import Op, Status
from gateway.smb.wire.header import Command

_BOUNDS = (*map(str, BOUNDS), "+Inf")


def of_any_process(role: str, is_ready: bool) -> Iterator[Metric]:
    build = GaugeMetricFamily("abegate_build_info", "Always 1.", labels=["version", "role"])
    build.add_metric([version(), role], 1)
    yield build
    yield _gauge("ready", "Whether /readyz says 200.", is_ready)
    yield _gauge(
        "last_reload_successful", "0 if the latest reload was refused.", not counts.reload_failure
    )
    timings = {Command(number).name: timing for number, timing in counts.smb.items()}
    yield _histogram("smb_round_trip_seconds", "SMB compounds answered.", "command", timings)
    yield _counter("smb_failures", "SMB compounds lost with their connection.", counts.smb_failures)


def of_dependencies(database_outage: str, outages: Mapping[str, str]) -> Iterator[Metric]:
    yield _gauge("database_up", "Whether the database is heard.", not database_outage)
    up = GaugeMetricFamily("abegate_export_up", "Whether it can be served.", labels=["export"])
    for path, outage in outages.items():
        up.add_metric([path], not outage)
    yield up


def of_gateway(status: GatewayStatus, hears_policy: bool) -> Iterator[Metric]:
    yield from of_dependencies(status.database_outage, {e.path: e.outage for e in status.exports})
    yield _gauge("policy_up", "Whether the policy service is heard.", hears_policy)
    yield _gauge("clients", "NFS clients.", status.clients)
    yield _gauge(
        "clients_with_several_users",
        "NFS clients on which several users have used one export's shared path.",
        status.clients_with_several_users,
    )
    yield _gauge("opens", "Files that clients hold open.", status.opens)
    yield _gauge("locks", "Ranges that clients have locked.", status.locks)
    yield _gauge("in_grace", "Whether clients are awaited, to reclaim state.", status.in_grace)
    held = GaugeMetricFamily("abegate_service_address_held", "Always 1.", labels=["address"])
    for address in status.addresses:
        held.add_metric([address], 1)
    yield held
    yield _counter("takeovers", "Service addresses taken.", counts.takeovers)
    yield _counter("denials", "NFS operations refused for want of a right.", counts.denials)
    yield _counter("entries_hidden", "Entries left out of listings.", counts.entries_hidden)
    yield from _of_operations()
    yield from _of_caches()


def _of_operations() -> Iterator[Metric]:
    timings = {Op(number).name: timing for number, timing in counts.nfs.items()}
    operations = CounterMetricFamily(
        "abegate_nfs_operations", "NFS operations answered.", labels=["operation", "status"]
    )
    for name, timing in timings.items():
        for status, count in timing.outcomes.items():
            operations.add_metric([name, Status(status).name], count)
    yield operations
    yield _histogram("nfs_operation_seconds", "How long they took.", "operation", timings)


def _of_caches() -> Iterator[Metric]:
    hits = CounterMetricFamily("abegate_cache_hits", "Answers from a cache.", labels=["cache"])
    misses = CounterMetricFamily("abegate_cache_misses", "Answers fetched.", labels=["cache"])
    for name in ("entries", "listings", "identities", "decisions"):
        hits.add_metric([name], getattr(counts, name).hits)
        misses.add_metric([name], getattr(counts, name).misses)
    yield from (hits, misses)


def _gauge(name: str, meaning: str, value: int) -> Metric:
    return GaugeMetricFamily(f"abegate_{name}", meaning, value)


def _counter(name: str, meaning: str, value: int) -> Metric:
    return CounterMetricFamily(f"abegate_{name}", meaning, value)


def _histogram(name: str, meaning: str, label: str, timings: Mapping[str, Timing]) -> Metric:
    family = HistogramMetricFamily(f"abegate_{name}", meaning, labels=[label])
    for value, timing in timings.items():
        buckets = list(zip(_BOUNDS, accumulate(timing.buckets), strict=True))
        family.add_metric([value], buckets, timing.seconds)
    return family
