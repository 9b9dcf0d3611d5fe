"""A private Samba that takes the tickets of a gateway at one address."""

import shutil
from pathlib import Path

from gateway.auth.private_realm import new_keytab
from gateway.setup import samba_files

GATEWAY_ADDRESS = "127.0.0.2"


def prepare(samba):
    """Returns the gateway's copy of the keytab. smbd reads its files again for each connection."""
    directory, keytab = samba.root / "abegate", new_keytab()
    directory.mkdir(0o755)
    pdbedit = Path(shutil.which("pdbedit", path=samba.environment["PATH"]))
    files = samba_files.private_realm_files(
        directory, GATEWAY_ADDRESS, keytab, samba.config, pdbedit
    )
    for path, content, mode in files:
        path.write_bytes(content)
        path.chmod(mode)
    samba.config.write_text(samba.config.read_text() + samba_files.include_lines(directory))
    (samba.root / "gateway.keytab").write_bytes(keytab)
    return samba.root / "gateway.keytab"
