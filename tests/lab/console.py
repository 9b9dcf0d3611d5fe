"""What an administrator has: the `abegate` commands, and the gRPC stub behind them."""

import json
import shlex
from contextlib import closing

import grpc
from click.testing import CliRunner
from google.rpc import error_details_pb2
from grpc_status import rpc_status

from gateway.api import admin_pb2 as pb
from gateway.api.admin_pb2_grpc import AdminServiceStub
from gateway.cli.main import abegate
from gateway.config.loading import load_config

# It clears the screen, retitles the window, forges a line, is rich's markup and reverses the text.
HOSTILE = "x\x1b[2J\x1b]0;title\x07\r\nforged\x9b[bold red]y\u202e\u2028z"


def run(*words):
    """The command's output. It runs in this process, so a failure is a CommandError."""
    result = CliRunner().invoke(abegate, list(map(str, words)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.stdout_bytes.decode()


class Console:
    """Runs `abegate` commands against one gateway."""

    def __init__(self, folder):
        self._config = folder / "abegate.toml"
        self.channel = grpc.insecure_channel(f"unix:{load_config(self._config).policy_socket}")
        self.stub = AdminServiceStub(self.channel)

    def __call__(self, line, *words):
        """`line` is split as a shell would; `words` are taken as they are."""
        return run(*shlex.split(line), *words, "--config", self._config)

    def json(self, line, *words):
        return json.loads(self(line, *words, "--json"))

    def rules(self):
        """By path, with a question mark after each whose folder is missing."""
        return {r.pop("path") + "?" * r.pop("missing"): r for r in self.json("rule list")}

    def explain(self, path, user):
        return self.stub.Explain(pb.ExplainRequest(path=path, user=user))

    def events(self, kind, last=2**32 - 1):
        batches = self.stub.ReadAudit(pb.ReadAuditRequest(last=last))
        events = (json.loads(line) for batch in batches for line in batch.lines)
        return [event for event in events if event["event"] == kind]

    def close(self):
        self.channel.close()


def console_of(gateway):
    return closing(Console(gateway.folder))


def rejection(method, request):
    """The code that a call ends with, and the fields that it blames."""
    try:
        answer = method(request)
        if isinstance(answer, grpc.Call):  # A stream fails only when it is read.
            list(answer)
    except grpc.RpcError as error:
        status = rpc_status.from_call(error)
        details = status.details if status else ()
        complaints = (error_details_pb2.BadRequest.FromString(one.value) for one in details)
        return error.code(), *(v.field for one in complaints for v in one.field_violations)
    return (grpc.StatusCode.OK,)
