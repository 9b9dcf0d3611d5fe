"""Completion, in the real shells."""

import os
import subprocess
import sys

import pytest

from tests.lab.console import run

# What readline does on a tab: it calls the function that `complete` names.
BASH = """
source <(abegate completion bash)
read -ra spec < <(complete -p abegate)
COMP_WORDS=("$@") COMP_CWORD=$(($# - 1))
"${spec[-2]}" abegate
echo "${COMPREPLY[@]}"
"""


pytestmark = pytest.mark.slow


@pytest.fixture
def shell(tmp_path):
    (tmp_path / "abegate").write_text(f'#!/bin/sh\nexec "{sys.executable}" -P -m gateway "$@"\n')
    (tmp_path / "abegate").chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "HOME": str(tmp_path)}

    def say(*command):
        done = subprocess.run(command, env=environment, capture_output=True, text=True, check=True)
        assert not done.stderr
        return done.stdout

    return say


@pytest.mark.parametrize(
    ("line", "offered"),
    [("expl", "explain"), ("status --j", "--json")],
)
def test_bash(shell, line, offered):
    assert shell("bash", "-c", BASH, "bash", "abegate", *line.split()).split() == [offered]


def test_fish(shell):
    script = "abegate completion fish | source; complete --do-complete 'abegate expl'"
    assert shell("fish", "-c", script).split("\t")[0] == "explain"


def test_zsh_takes_the_script(shell):
    script = (
        f"autoload -U compinit; compinit -u -D\n{run('completion', 'zsh')}\necho $_comps[abegate]"
    )
    assert shell("zsh", "-fc", script) == "_abegate_completion\n"
