"""Make and read the keys that identify nodes, and the certificates that identify a server."""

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

# A certificate is valid for this long after it is made, and for as long before. It holds in the
# past too, so that a wrong clock gets its own error.
_VALIDITY_YEARS = 10
_AUTHORITY_NAME = "fedkr authority"
_AUTHORITY_KEY_USAGE = x509.KeyUsage(
    digital_signature=False,
    content_commitment=False,
    key_encipherment=False,
    data_encipherment=False,
    key_agreement=False,
    key_cert_sign=True,
    crl_sign=False,
    encipher_only=False,
    decipher_only=False,
)


def new_node_key() -> EllipticPrivateKey:
    """Generate a key with which a node signs its requests."""
    return ec.generate_private_key(ec.SECP384R1())


def private_pem(key: EllipticPrivateKey) -> str:
    """Return a private key as PEM text, with no password."""
    return key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()).decode()


def public_pem(key: EllipticPrivateKey) -> str:
    """Return a key's public half as PEM text, by which Flower knows a node."""
    return key.public_key().public_bytes(Encoding.PEM, PublicFormat.SubjectPublicKeyInfo).decode()


def parse_private_key(pem: str) -> EllipticPrivateKey:
    """Read an elliptic curve key from PEM text, and raise ValueError for anything else."""
    key = load_pem_private_key(pem.encode(), password=None)
    if not isinstance(key, EllipticPrivateKey):
        raise ValueError("it is no elliptic curve key")
    return key


def write_secret(path: Path, text: str) -> None:
    """Write a file that only its owner can read."""
    with open_atomically(path, private=True) as file:
        file.write(text.encode())


def write_node_key(folder: Path) -> tuple[Path, Path]:
    """Write a new node key in the form that Flower's own programs read.

    Return the paths of its private half and of its public half.
    """
    key = new_node_key()
    private_path = folder / "key"
    public_path = folder / "key.pub"

    private_bytes = key.private_bytes(Encoding.PEM, PrivateFormat.OpenSSH, NoEncryption())
    write_secret(private_path, private_bytes.decode())
    public_path.write_bytes(key.public_key().public_bytes(Encoding.OpenSSH, PublicFormat.OpenSSH))
    return private_path, public_path


@dataclass(frozen=True)
class CertificateAuthority:
    """An authority signs the server's TLS certificate.

    Sites trust the authority alone, so the server's certificate can change while invites stay good.
    `certificate` is the authority's own, as PEM text.
    """

    key: EllipticPrivateKey
    certificate: str

    @classmethod
    def new(cls) -> "CertificateAuthority":
        """Make an authority with a new key, and a certificate that it has signed itself."""
        key = ec.generate_private_key(ec.SECP256R1())
        key_id = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
        builder = (
            _certificate_builder(_AUTHORITY_NAME, key, signer=key)
            .add_extension(x509.BasicConstraints(ca=True, path_length=0), critical=True)
            .add_extension(_AUTHORITY_KEY_USAGE, critical=True)
            .add_extension(key_id, critical=False)
        )
        certificate = builder.sign(key, hashes.SHA256())
        return cls(key, certificate.public_bytes(Encoding.PEM).decode())

    def write_server_files(self, host: str, folder: Path) -> tuple[Path, Path]:
        """Write a new certificate for `host`, a name or an address, and the certificate's key.

        Return the paths of the certificate and of the key.
        """
        key = ec.generate_private_key(ec.SECP256R1())
        try:
            name: x509.GeneralName = x509.IPAddress(ip_address(host))
        except ValueError:
            name = x509.DNSName(host)
        builder = _certificate_builder("fedkr server", key, signer=self.key)
        builder = builder.add_extension(x509.SubjectAlternativeName([name]), critical=False)
        certificate = builder.sign(self.key, hashes.SHA256())

        certificate_path = folder / "tls.crt"
        key_path = folder / "tls.key"
        write_secret(certificate_path, certificate.public_bytes(Encoding.PEM).decode())
        write_secret(key_path, private_pem(key))
        return certificate_path, key_path


def has_wrong_certificate(error: BaseException | None) -> bool:
    """Say whether an error, or any error that led to it, is a failed check of a certificate."""
    while error and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    return error is not None


def _certificate_builder(
    subject: str, key: EllipticPrivateKey, signer: EllipticPrivateKey
) -> x509.CertificateBuilder:
    """Begin a certificate for `key`, which the authority will sign with `signer`."""
    now = datetime.now(UTC)
    validity = timedelta(days=365 * _VALIDITY_YEARS)
    builder = x509.CertificateBuilder(
        issuer_name=_common_name(_AUTHORITY_NAME),
        subject_name=_common_name(subject),
        public_key=key.public_key(),
        serial_number=x509.random_serial_number(),
        not_valid_before=now - validity,
        not_valid_after=now + validity,
    )
    signer_id = x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key())
    return builder.add_extension(signer_id, critical=False)


def _common_name(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
