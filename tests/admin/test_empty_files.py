"""An empty file is more often a failed command's output than a wish to remove everything."""

import pytest

from gateway.common.errors import CommandError


@pytest.mark.parametrize("text", ["", "# Nothing yet\n", "rule = []\n"])
def test_no_rules_replace_all_only_with_a_further_flag(abegate, folder, tmp_path, text):
    (empty := tmp_path / "rules.toml").write_text(text)
    abegate("rule set --abe on", folder)
    abegate("rule import", empty)
    with pytest.raises(CommandError, match=r"holds no rule.*--allow-empty"):
        abegate("rule import --replace", empty)
    assert list(abegate.rules()) == [folder]
    abegate("rule import --replace --allow-empty", empty)
    assert abegate.rules() == {}


@pytest.mark.parametrize("text", ["", "\n \n"])
def test_no_lines_replace_no_acl(abegate, admin, folder, tmp_path, text):
    (empty := tmp_path / "acl").write_text(text)
    before = admin.descriptor(folder)
    with pytest.raises(CommandError):
        abegate("acl set", folder, "--file", empty)
    assert admin.descriptor(folder) == before
