"""A node proves who it is by signing the time, in the headers of each request."""

from base64 import b64decode, b64encode
from collections.abc import Mapping
from datetime import UTC, datetime

from flwr.common.constant import SYSTEM_TIME_TOLERANCE, TIMESTAMP_HEADER, TIMESTAMP_TOLERANCE
from flwr.supercore.constant import FLEET_HTTP_PUBLIC_KEY_HEADER, FLEET_HTTP_SIGNATURE_HEADER
from flwr.supercore.primitives.asymmetric import bytes_to_public_key, sign_message, verify_signature

from simulations.deployment.credentials import EllipticPrivateKey, public_pem


def signed_headers(key: EllipticPrivateKey) -> dict[str, str]:
    """Return the headers that sign a request: the public key, the time, and its signature."""
    timestamp = datetime.now(UTC).isoformat()
    return {
        FLEET_HTTP_PUBLIC_KEY_HEADER: b64encode(public_pem(key).encode()).decode(),
        FLEET_HTTP_SIGNATURE_HEADER: b64encode(sign_message(key, timestamp.encode())).decode(),
        TIMESTAMP_HEADER: timestamp,
    }


def claimed_key(headers: Mapping[str, str]) -> str:
    """Return the public key that a request names, as PEM text, or "". Nothing is verified."""
    try:
        return b64decode(headers.get(FLEET_HTTP_PUBLIC_KEY_HEADER, "")).decode()
    except ValueError:
        return ""


def verified_clock_skew(headers: Mapping[str, str]) -> float | None:
    """Check a request's signature, and return the seconds by which its sender's clock is ahead.

    Return None unless the claimed key has signed the request's time.
    """
    try:
        key = bytes_to_public_key(claimed_key(headers).encode())
        timestamp = headers[TIMESTAMP_HEADER]
        signature = b64decode(headers[FLEET_HTTP_SIGNATURE_HEADER])
        if not verify_signature(key, timestamp.encode(), signature):
            return None
        return (datetime.fromisoformat(timestamp) - datetime.now(UTC)).total_seconds()
    except (KeyError, ValueError, TypeError):
        return None


def describe_clock_error(seconds_ahead: float) -> str:
    """Tell a site how its clock is wrong, or return "" if Flower accepts such a clock."""
    if -TIMESTAMP_TOLERANCE < seconds_ahead < SYSTEM_TIME_TOLERANCE:
        return ""
    direction = "ahead of" if seconds_ahead > 0 else "behind"
    return (
        f"This site's clock is {abs(seconds_ahead):,.0f} s {direction} the "
        f"server's, and Flower allows {SYSTEM_TIME_TOLERANCE} s ahead or {TIMESTAMP_TOLERANCE} s "
        "behind. Set the wrong one right, and join again."
    )
