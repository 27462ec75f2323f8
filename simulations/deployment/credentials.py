"""Certificates and keys."""

import ssl
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import (
    Encoding,
    NoEncryption,
    PrivateFormat,
    PublicFormat,
    load_pem_private_key,
)

from fedkr.storage.atomic import open_atomically

EllipticPrivateKey = ec.EllipticCurvePrivateKey
_YEARS = 10
_SIGNS_CERTIFICATES = x509.KeyUsage(False, False, False, False, False, True, False, False, False)


def new_node_key() -> EllipticPrivateKey:
    return ec.generate_private_key(ec.SECP384R1())


def private_pem(key: EllipticPrivateKey) -> str:
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()


def public_pem(key: EllipticPrivateKey) -> str:
    """As Flower knows a node by."""
    return key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()


def parse_private_key(pem: str) -> EllipticPrivateKey:
    """Raises ValueError for anything else."""
    if not isinstance(key := load_pem_private_key(pem.encode(), None), EllipticPrivateKey):
        raise ValueError("it is no elliptic curve key")
    return key


def write_secret(path: Path, text: str) -> None:
    with open_atomically(path, private=True) as file:
        file.write(text.encode())


def write_node_key(folder: Path) -> tuple[Path, Path]:
    """A node's private and public key, in the form that Flower's own programs read."""
    key, paths = new_node_key(), (folder / "key", folder / "key.pub")
    private = key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption())
    write_secret(paths[0], private.decode())
    paths[1].write_bytes(key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH))
    return paths


@dataclass(frozen=True)
class CertificateAuthority:
    """Sites trust this alone, so the server's certificate can change while invites stay good."""

    key: EllipticPrivateKey
    certificate: str

    @classmethod
    def new(cls) -> "CertificateAuthority":
        key = ec.generate_private_key(ec.SECP256R1())
        builder = (
            _certificate("fedkr authority", key, key)
            .add_extension(x509.BasicConstraints(True, 0), True)
            .add_extension(_SIGNS_CERTIFICATES, True)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False)
        )
        return cls(key, builder.sign(key, hashes.SHA256()).public_bytes(Encoding.PEM).decode())

    def write_server_files(self, host: str, folder: Path) -> tuple[Path, Path]:
        """A certificate for that name or address, and its key."""
        key, paths = (
            ec.generate_private_key(ec.SECP256R1()),
            (folder / "tls.crt", folder / "tls.key"),
        )
        try:
            name: x509.GeneralName = x509.IPAddress(ip_address(host))
        except ValueError:
            name = x509.DNSName(host)
        builder = _certificate("fedkr server", key, self.key)
        builder = builder.add_extension(x509.SubjectAlternativeName([name]), False)
        certificate = builder.sign(self.key, hashes.SHA256())
        write_secret(paths[0], certificate.public_bytes(Encoding.PEM).decode())
        write_secret(paths[1], private_pem(key))
        return paths


def _certificate(
    subject: str, key: EllipticPrivateKey, signer: EllipticPrivateKey
) -> x509.CertificateBuilder:
    issuer, own = (
        x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
        for name in ("fedkr authority", subject)
    )
    now, span = datetime.now(UTC), timedelta(days=365 * _YEARS)
    signed_by = x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key())
    # It holds in the past too, so that a wrong clock gets its own error.
    return x509.CertificateBuilder(
        issuer, own, key.public_key(), x509.random_serial_number(), now - span, now + span
    ).add_extension(signed_by, False)


def has_wrong_certificate(error: BaseException | None) -> bool:
    while error and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error is not None
