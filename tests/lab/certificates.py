"""A certificate authority for tests."""

import ipaddress
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

_PEM = serialization.Encoding.PEM


def _named(name):
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])


class Authority:
    """A CA that issues certificates for gRPC."""

    def __init__(self, folder, name="lab authority"):
        self._folder = folder
        self._name = name
        self._key = ec.generate_private_key(ec.SECP256R1())
        self.path = folder / "ca.pem"
        self.path.write_bytes(self._sign(name, self._key, x509.BasicConstraints(True, None)))

    def issue(self, name, aliases=(), expired=False):
        """The keys of [policy.tls]. The certificate is good for a server on loopback too."""
        key = ec.generate_private_key(ec.SECP256R1())
        names = [*map(x509.DNSName, aliases), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]
        stem = f"{x509.random_serial_number():x}"
        certificate, private = self._folder / f"{stem}.pem", self._folder / f"{stem}.key"
        certificate.write_bytes(self._sign(name, key, x509.SubjectAlternativeName(names), expired))
        private.touch(0o600)
        private.write_bytes(
            key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
        )
        return {"certificate": str(certificate), "key": str(private), "ca": str(self.path)}

    def _sign(self, name, key, extension, expired=False):
        now, day = datetime.now(UTC), timedelta(days=1)
        builder = x509.CertificateBuilder(
            issuer_name=_named(self._name),
            subject_name=_named(name),
            public_key=key.public_key(),
            serial_number=x509.random_serial_number(),
            not_valid_before=now - 2 * day,
            not_valid_after=now - day if expired else now + day,
        )
        signed = builder.add_extension(extension, critical=False).sign(self._key, hashes.SHA256())
        return signed.public_bytes(_PEM)
