"""The alerts and the dashboard, against promtool and against what a gateway really exposes."""

import json
import re
import subprocess
from pathlib import Path

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

ROOT = Path(__file__).parents[2]
PROMETHEUS = ROOT / "deploy/prometheus"
RULES = yaml.safe_load((PROMETHEUS / "alerts.yml").read_text())["groups"][0]["rules"]
DASHBOARD = json.loads((ROOT / "deploy/grafana/abegate.json").read_text())
TARGETS = [target for panel in DASHBOARD["panels"] for target in panel["targets"]]
MANUAL = ROOT / "docs/monitoring.md"


def promtool(*words, text=None):
    done = subprocess.run(["promtool", *words], input=text, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def as_grafana_sends(query):
    return query.replace("$__rate_interval", "1m").replace("$instance", ".*")


def words_in(query):
    """All but functions, strings and spans: so metrics, labels and keywords."""
    return set(re.findall(r"\b[a-zA-Z_]\w*\b(?!\()", re.sub(r'"[^"]*"|\[\w+\]', "", query)))


@pytest.fixture
def exposed(watched, probe, example):
    watched.client("alice").listing(example)
    return probe.get("/metrics")[1]


def test_the_scrape_example_and_its_rules():
    promtool("check", "config", "--lint=all", PROMETHEUS / "prometheus.yml")


def test_every_alert_fires_when_it_should():
    promtool("test", "rules", PROMETHEUS / "alerts.test.yml")
    cases = yaml.safe_load((PROMETHEUS / "alerts.test.yml").read_text())["tests"]
    tried = {(t["alertname"], bool(t["exp_alerts"])) for c in cases for t in c["alert_rule_test"]}
    assert tried == {(rule["alert"], fires) for rule in RULES for fires in (True, False)}


def test_every_query_of_the_dashboard_parses(tmp_path):
    rules = [
        {"record": f"q{n}", "expr": as_grafana_sends(t["expr"])} for n, t in enumerate(TARGETS)
    ]
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "g", "rules": rules}]}))
    promtool("check", "rules", tmp_path / "rules.yml")


@pytest.mark.slow
def test_promtool_finds_no_fault_with_the_metrics(exposed):
    promtool("check", "metrics", text=exposed)


@pytest.mark.slow
def test_queries_name_only_what_is_exposed(exposed):
    families = list(text_string_to_metric_families(exposed))
    samples = [sample for family in families for sample in family.samples]
    known = {family.name for family in families if family.type == "gauge"}
    known |= {word for sample in samples for word in (sample.name, *sample.labels)}
    known |= {"address"}  # Only with `database`; test_outages.py finds it there.
    known |= {"up", "job", "instance", "sum", "count", "by", "on", "or", "unless", "offset"}
    queries = [one["expr"] for one in (*RULES, *TARGETS)]
    queries += [DASHBOARD["templating"]["list"][1]["query"]]
    queries += re.findall(r"{{(\w+)}}", json.dumps(TARGETS))
    queries += re.findall(r"\$labels\.(\w+)", json.dumps(RULES))
    assert {
        word for query in queries for word in words_in(as_grafana_sends(query))
    } - known == set()


@pytest.mark.slow
def test_the_manual_has_every_metric_and_alert(exposed):
    names = set(re.findall(r"^# TYPE (abegate_\w+)", exposed, re.MULTILINE))
    assert set(re.findall(r"`(abegate_\w+)`", MANUAL.read_text())) == names
    assert set(re.findall(r"`(Abegate\w+)`", MANUAL.read_text())) == {r["alert"] for r in RULES}
