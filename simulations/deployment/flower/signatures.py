"""How a node proves who it is: it signs the time, in headers of each request."""

from base64 import b64decode, b64encode
from collections.abc import Mapping
from datetime import UTC, datetime

from flwr.common.constant import SYSTEM_TIME_TOLERANCE, TIMESTAMP_HEADER, TIMESTAMP_TOLERANCE
from flwr.supercore.constant import FLEET_HTTP_PUBLIC_KEY_HEADER, FLEET_HTTP_SIGNATURE_HEADER
from flwr.supercore.primitives.asymmetric import bytes_to_public_key, sign_message, verify_signature

from simulations.deployment.credentials import EllipticPrivateKey, public_pem


def signed_headers(key: EllipticPrivateKey) -> dict[str, str]:
    time = datetime.now(UTC).isoformat()
    return {
        FLEET_HTTP_PUBLIC_KEY_HEADER: b64encode(public_pem(key).encode()).decode(),
        FLEET_HTTP_SIGNATURE_HEADER: b64encode(sign_message(key, time.encode())).decode(),
        TIMESTAMP_HEADER: time,
    }


def claimed_key(headers: Mapping[str, str]) -> str:
    try:
        return b64decode(headers.get(FLEET_HTTP_PUBLIC_KEY_HEADER, "")).decode()
    except ValueError:
        return ""


def verified_clock_skew(headers: Mapping[str, str]) -> float | None:
    """How far the sender's clock is ahead of ours. None unless the claimed key signed its time."""
    try:
        key, time = bytes_to_public_key(claimed_key(headers).encode()), headers[TIMESTAMP_HEADER]
        if verify_signature(key, time.encode(), b64decode(headers[FLEET_HTTP_SIGNATURE_HEADER])):
            return (datetime.fromisoformat(time) - datetime.now(UTC)).total_seconds()
    except (KeyError, ValueError, TypeError):
        pass
    return None


def describe_clock_error(ahead: float) -> str:
    """Empty if Flower accepts such a clock."""
    if -TIMESTAMP_TOLERANCE < ahead < SYSTEM_TIME_TOLERANCE:
        return ""
    return (
        f"This site's clock is {abs(ahead):,.0f} s {'ahead of' if ahead > 0 else 'behind'} the "
        f"server's, and Flower allows {SYSTEM_TIME_TOLERANCE} s ahead or {TIMESTAMP_TOLERANCE} s "
        "behind. Set the wrong one right, and join again."
    )
