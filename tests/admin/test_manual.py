"""What the manual shows does what it says."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

DOCS = Path(__file__).parents[2] / "docs"


def test_the_api_example(abegate, gateway, admin, bob, new_folder):
    folder = new_folder("plain")
    for name, readers in {"a": "alice", "b": "staff"}.items():
        admin.write(f"{folder}/{name}", b"", admin.acl(readers))
    (program,) = re.findall(r"```python\n(.*?)```", (DOCS / "api.md").read_text(), re.DOTALL)
    command = [sys.executable, "-c", program, gateway.folder / "state/policy.sock", folder]
    said = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    reason = f"the rule on {folder} turns ABE on, and no entry of the ACL grants read-data"
    assert said == f"'a' {reason!r}\n"
    assert bob.listing(folder) == ["b"]
