"""Putting the evaluator's decisions into words."""

from collections.abc import Mapping

from gateway.acl import notation, rights
from gateway.acl.sid import Sid
from gateway.admin.explain.reasons import ReasonFormatter, finding
from gateway.api import admin_pb2 as pb
from gateway.api.gateway_pb2 import Inspection
from gateway.common import dos
from gateway.common.paths import names_below
from gateway.config.schema import ExportConfig
from gateway.policy import messages
from gateway.policy.engine.evaluator import Evaluator, to_read, to_write
from gateway.policy.engine.share_access import allowed_by
from gateway.policy.model.rules import HIDEABLE, Rule
from gateway.policy.model.values import Removal


class Explainer:
    """Works out, for one user and one path, what decided each right."""

    def __init__(
        self,
        evaluator: Evaluator,
        export: ExportConfig,
        path: str,
        seen: Inspection,
        names: Mapping[Sid, str],
    ) -> None:
        self._evaluator = evaluator
        self._options = seen.options
        self._reasons = ReasonFormatter(evaluator, names)
        self._path = path
        # Whose folder it is in, if the export has one for each user.
        self._owner = names_below(path, export.path)[0] if export.per_user else ""
        self._export = f"{export.path}/{self._owner}" if self._owner else export.path
        self._is_root = path == self._export
        *self._above, self._security = map(messages.security_from, seen.way)
        self._evaluation = evaluator.evaluate(self._security)
        self._barrier = self._first_barrier()

    def findings(self) -> pb.ExplainResponse:
        four = {
            "listed": self._barrier or self._listed(),
            "read": self._barrier or self._recall() or self._right(to_read(self._security)),
            "write": self._barrier or self._write(),
            "delete": self._barrier or self._read_only_client() or self._delete(),
        }
        response = pb.ExplainResponse(path=self._path)
        for name, found in four.items():
            getattr(response, name).CopyFrom(found)
            getattr(response, name).name = name
        for right, name in notation.RIGHT_NAMES.items():
            response.rights.append(self._barrier or self._right(right))
            response.rights[-1].name = name
        return response

    def _first_barrier(self) -> pb.Finding | None:
        """Return what keeps the user from getting to the entry at all, if anything does."""
        if not self._options.admitted:
            return finding(False, pb.CAUSE_EXPORT_OPTION, "the client is not in `clients`")
        if self._owner.casefold() not in ("", self._evaluator.user_token.account_name.casefold()):
            return finding(False, pb.CAUSE_EXPORT_OPTION, f"{self._export} is for its user alone")
        masks = self._evaluator.share_masks
        if not allowed_by(masks):
            return self._reasons.of(self._security, masks[-1:], rights.ALL)
        for depth, directory in enumerate(self._above):
            if not self._evaluator.evaluate(directory).decision.passable:
                return self._at_directory(len(self._above) - depth, rights.TRAVERSE)
        return None

    def _listed(self) -> pb.Finding:
        evaluator, evaluation = self._evaluator, self._evaluation
        if self._is_root:
            return finding(True, pb.CAUSE_SHARE_ACL, "the user may connect to the share")
        if not evaluator.evaluate(self._above[-1]).decision.readable:
            return self._at_directory(1, to_read(self._above[-1]))
        abe = evaluator.scope.abe_rule
        state = "on" if evaluator.scope.has_abe else "off"
        why = (
            f"the rule on {abe.path} turns ABE {state}"
            if abe.path
            else f"the share has ABE {state}"
        )
        by_acl = self._reasons.of(self._security, evaluation.listing_masks, evaluator.to_be_listed)
        if evaluator.scope.has_abe:
            by_acl.reason = f"{why}, and {by_acl.reason}"
            by_acl.path = abe.path
            if not by_acl.granted:
                return by_acl
        if (rule := evaluation.hidden_by) and (hiding := rule.settings.hide):
            bits = hiding.attributes & self._security.attributes
            words = " and ".join(name for name, bit in HIDEABLE.items() if bits & bit)
            return _by_rule(rule, "hide", f"hides entries that are marked {words}")
        if evaluator.scope.has_abe:
            return by_acl
        cause = pb.CAUSE_RULE if abe.path else pb.CAUSE_SHARE_SETTING
        return finding(True, cause, why, path=abe.path)

    def _write(self) -> pb.Finding:
        found = self._recall() or self._right(to_write(self._security))
        if found.granted and self._security.is_directory and not self._evaluation.decision.passable:
            return self._right(rights.TRAVERSE)
        return found

    def _delete(self) -> pb.Finding:
        evaluator, security = self._evaluator, self._security
        if self._is_root:
            return finding(False, pb.CAUSE_EXPORT_OPTION, "it is the export's root")
        is_read_only = security.attributes & dos.READ_ONLY
        if is_read_only and not self._evaluation.decision.holds(rights.WRITE_ATTRIBUTES):
            reason = "it is marked read-only, and they may not clear that"
            return finding(False, pb.CAUSE_ATTRIBUTE, reason)
        if not allowed_by(evaluator.share_masks) & rights.DELETE:
            return self._right(rights.DELETE)
        directory = evaluator.evaluate(self._above[-1]).decision
        entry = self._evaluation.decision
        if evaluator.is_posix and not directory.holds(rights.WRITE_DATA):
            return self._at_directory(1, rights.WRITE_DATA)
        if evaluator.is_sticky(self._above[-1], directory.owned) and not entry.owned:
            why = "everybody may write its folder, which so counts as sticky"
            why = "its folder is sticky" if self._above[-1].sticky else why
            return finding(False, pb.CAUSE_OWNER, f"{why}, and it is another's")
        on_server = evaluator.evaluate(security._replace(mode=None)).decision
        if evaluator.is_posix and security.is_directory and not on_server.holds(rights.LIST):
            return self._right(rights.LIST)
        if directory.removal in (Removal.BY_ENTRY, Removal.OWNED_BY_ENTRY):
            found = self._right(rights.DELETE)
            found.reason += "" if found.granted else ", nor does its folder grant delete-child"
            return found
        wanted = rights.DELETE_CHILD
        if not directory.removal and not directory.holds(rights.WRITE_DATA):
            wanted = rights.WRITE_DATA
        return self._at_directory(1, wanted)

    def _right(self, wanted: int) -> pb.Finding:
        by_client = self._read_only_client() if wanted & rights.CHANGES else None
        return by_client or self._reasons.of(self._security, self._evaluation.masks, wanted)

    def _read_only_client(self) -> pb.Finding | None:
        if self._options.writable:
            return None
        return finding(False, pb.CAUSE_EXPORT_OPTION, "`clients` does not give `rw`")

    def _recall(self) -> pb.Finding | None:
        rule = self._evaluation.recall_denied_by
        return _by_rule(rule, "offline", "refuses to recall offline files") if rule else None

    def _at_directory(self, levels_up: int, wanted: int) -> pb.Finding:
        directory = self._above[-levels_up]
        found = self._reasons.of(directory, self._evaluator.evaluate(directory).masks, wanted)
        if levels_up <= self._path.count("/") - self._export.count("/"):
            found.path = self._path.rsplit("/", levels_up)[0]
        found.reason = f"on {found.path or 'a folder above the export'}, {found.reason}"
        return found


def _by_rule(rule: Rule, key: str, does: str) -> pb.Finding:
    if rule.path:
        return finding(False, pb.CAUSE_RULE, f"the rule on {rule.path} {does}", path=rule.path)
    return finding(False, pb.CAUSE_EXPORT_OPTION, f"the export's `{key}` {does}")
