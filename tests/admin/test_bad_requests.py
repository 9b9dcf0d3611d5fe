"""A bad request names its field, and changes nothing."""

import grpc
import pytest

from gateway.api import admin_pb2 as pb
from tests.lab.console import console_of, rejection

pytestmark = pytest.mark.slow

INVALID, NOT_FOUND = grpc.StatusCode.INVALID_ARGUMENT, grpc.StatusCode.NOT_FOUND
# It has a rule. Its subfolder has none.
TOP = "/abe/bad-requests"
SUB, FILE, ABSENT = f"{TOP}/sub", f"{TOP}/file.db", f"{TOP}/absent"
OFF = {"abe": "ABE_OFF"}
GOOD_RULE = {"path": SUB, "settings": OFF}

MALFORMED_PATHS = ["abe", f"{TOP}/../..", f"{TOP}/a\0b", "/abe" + "/x" * 3000]
BAD_PATHS = [
    *((path, INVALID) for path in ("", *MALFORMED_PATHS, f"{TOP}/{'x' * 300}")),
    *((path, NOT_FOUND) for path in ("/", "/nowhere", "/abex", ABSENT, f"{FILE}/below")),
]
# The rest of a good request.
WITH_A_PATH = {
    "SetRule": {"settings": OFF},
    "Explain": {"user": "alice"},
    "ListDirectory": {"user": "alice"},
    "ListAccess": {},
    "GetAttributes": {},
    "SetAttributes": {"attributes": {"hidden": True}},
    "GetAcl": {},
    "SetAcl": {"lines": ["allow:bob:read"]},
}
BAD_USERS = [
    ({"user": ""}, INVALID, "user"),
    *(
        ({"user": user}, NOT_FOUND, "user")
        for user in ("nosuch", "staff", "@staff", "ELSEWHERE\\alice", "LAB\\", "-1", str(2**32))
    ),
    *(({"user": user}, NOT_FOUND, "user") for user in ("S-1-5-21-1-2-3-4", "a\0b", "x" * 100_000)),
    ({"user": "alice", "gids": {"gids": range(2000)}}, INVALID, "gids"),
]
BAD_SETTINGS = [
    ({}, INVALID, ""),
    ({"abe": 9}, INVALID, ".abe"),
    ({"offline": 9}, INVALID, ".offline"),
    ({"hide": {"attributes": ["archive"]}}, INVALID, ".hide.attributes"),
    ({"hide": {"excepted": ["alice"]}}, INVALID, ".hide.excepted"),
    *(
        ({"hide": {"attributes": ["hidden"], "excepted": names}}, code, ".hide.excepted")
        for names, code in (
            (["bob", "nosuch"], NOT_FOUND),
            (["@nosuch"], NOT_FOUND),
            (["S-1-5-x"], NOT_FOUND),
            (["bob"] * 100, INVALID),
        )
    ),
    *(
        ({"uncacheable_files": {"patterns": globs}}, INVALID, ".uncacheable_files.patterns")
        for globs in ([""], ["a/*"], ["a\0"], ["x" * 300], ["x"] * 100)
    ),
]
BAD_ATTRIBUTES = [
    (FILE, {}, "attributes"),
    (FILE, {"hidden": True, "offline": True}, "attributes.offline"),
    *(
        (path, {"hidden": True, name: value}, f"attributes.{name}")
        for path, name, value in (
            (FILE, "uncacheable_dirent_metadata", True),
            (SUB, "uncacheable_file_data", True),
            (SUB, "uncacheable_dirent_metadata", False),
            (FILE, "uncacheable_file_data", False),
        )
    ),
]
BAD_ACLS = [
    ({}, INVALID, "lines"),
    ({"sddl": "D:(A;;FA;;;WD)", "lines": ["allow:bob:read"]}, INVALID, "lines"),
    ({"lines": ["allow:bob:read"], "add": ["allow:bob:read"]}, INVALID, "add"),
    *(
        ({"sddl": text}, INVALID, "sddl")
        for text in ("nonsense", " ", "D:(A;;FA;;;WD", "D:(A;;ZZ;;;WD)", "O:S-1-x")
    ),
    ({"sddl": "D:" + "(A;;FA;;;WD)" * 4000}, INVALID, "sddl"),
    *(
        ({"lines": [line]}, INVALID, "lines")
        for line in ("", "allow:bob", "allow:bob:fly", "allow:bob:read:up", "flags:protected")
    ),
    ({"lines": ["allow:bob:read", "allow:nosuch:read"]}, NOT_FOUND, "lines"),
    ({"lines": ["owner:nosuch"]}, NOT_FOUND, "lines"),
    ({"add": ["owner:bob"]}, INVALID, "add"),
    ({"add": ["allow:nosuch:read"], "remove": ["alice"]}, NOT_FOUND, "add"),
    ({"remove": ["nosuch"]}, NOT_FOUND, "remove"),
    ({"remove": ["alice", "carol"]}, INVALID, "remove"),
    ({"remove": ["carol"], "add": ["allow:bob:read"]}, INVALID, "remove"),
]


def importing(rule):
    return {"rules": [GOOD_RULE, rule], "replace": True}


CASES = {
    "SetRule": [
        *(({"path": SUB, "settings": s}, code, f"settings{f}") for s, code, f in BAD_SETTINGS),
        ({"path": FILE, "settings": OFF}, INVALID, "path"),
        ({"path": TOP, "unset": ["colour"]}, INVALID, "unset"),
        ({"path": TOP, "settings": OFF, "unset": ["abe"]}, INVALID, "unset"),
        ({"path": TOP, "unset": ["uncacheable_files"]}, INVALID, "settings"),
    ],
    "ListRules": [({"path": path}, INVALID, "path") for path in MALFORMED_PATHS],
    "RemoveRule": [
        *(({"path": path}, INVALID, "path") for path in ("", *MALFORMED_PATHS)),
        *(({"path": path}, NOT_FOUND, "path") for path in ("/", "/abe", SUB, ABSENT)),
    ],
    "ImportRules": [
        *((importing({"path": p, "settings": OFF}), c, "rules[1].path") for p, c in BAD_PATHS),
        *(
            (importing({"path": TOP, "settings": settings}), code, f"rules[1].settings{field}")
            for settings, code, field in BAD_SETTINGS
        ),
        (importing({"path": f"{SUB}/", "settings": OFF}), INVALID, "rules[1].path"),
        (importing({"path": FILE, "settings": OFF}), INVALID, "rules[1].path"),
        ({"rules": [GOOD_RULE] * 2000}, INVALID, "rules"),
    ],
    "Explain": [
        *((keys | {"path": FILE}, code, field) for keys, code, field in BAD_USERS),
        ({"path": FILE, "user": "alice", "client": "127.0.0"}, INVALID, "client"),
    ],
    "ListDirectory": [
        *((keys | {"path": TOP}, code, field) for keys, code, field in BAD_USERS),
        ({"path": FILE, "user": "alice"}, INVALID, "path"),
    ],
    "GetIdentity": [
        *BAD_USERS,
        ({"user": "alice", "path": "abe"}, INVALID, "path"),
        ({"user": "alice", "path": "/nowhere"}, NOT_FOUND, "path"),
    ],
    "SetAttributes": [({"path": p, "attributes": a}, INVALID, f) for p, a, f in BAD_ATTRIBUTES],
    "SetAcl": [(keys | {"path": FILE}, code, field) for keys, code, field in BAD_ACLS],
    "EvictClient": [
        ({}, INVALID, "id"),
        *(({"id": text}, NOT_FOUND, "id") for text in ("0", "nosuch", "-1", "f" * 100_000)),
    ],
}
TABLE = [
    *((method, *case) for method, cases in CASES.items() for case in cases),
    *(
        (method, rest | {"path": path}, code, "path")
        for method, rest in WITH_A_PATH.items()
        for path, code in BAD_PATHS
    ),
]


@pytest.fixture(scope="module")
def abegate(admin, shared_gateway):
    for path in (TOP, SUB):
        admin.make_directory(path, admin.acl("everyone"))
    admin.write(FILE, b"text", admin.acl("alice"))
    with console_of(shared_gateway) as console:
        console(f"rule set {TOP} --uncacheable-files *.db")
        yield console
        console.stub.ImportRules(pb.ImportRulesRequest(replace=True))


def everything(abegate, admin):
    return (
        abegate.stub.ListRules(pb.ListRulesRequest()),
        abegate.events("changed")[-1],
        [admin.descriptor(path) for path in (SUB, FILE)],
        [abegate.stub.GetAttributes(pb.GetAttributesRequest(path=path)) for path in (SUB, FILE)],
    )


def test_the_table_has_every_method_that_can_be_asked_wrongly():
    methods = pb.DESCRIPTOR.services_by_name["AdminService"].methods_by_name
    assert set(methods) - {row[0] for row in TABLE} == {
        "GetStatus",
        "ListExports",
        "ListClients",
        "ReadAudit",
        "FlushIdentities",
    }


@pytest.mark.parametrize("method", sorted({row[0] for row in TABLE}))
def test_a_bad_request_names_its_field_and_changes_nothing(abegate, admin, method):
    before, wrong = everything(abegate, admin), []
    call, request = getattr(abegate.stub, method), getattr(pb, f"{method}Request")
    for _, keys, *expected in (row for row in TABLE if row[0] == method):
        if (found := rejection(call, request(**keys))) != tuple(expected):
            wrong.append(f"{keys!r:.200} gave {found}, not {expected}")
    assert not wrong, "\n".join(wrong)
    assert everything(abegate, admin) == before
