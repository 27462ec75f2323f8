"""Find the proxy through which a site reaches its server, by the usual environment variables."""

import os
from typing import NamedTuple
from urllib.request import getproxies, proxy_bypass

import httpx

from fedkr.errors import FedkrError


class Proxy(NamedTuple):
    """A proxy has an address, and the `variable` that sets it.

    Its text says where it is set, and leaves out any password.
    """

    variable: str
    url: httpx.URL

    def __str__(self) -> str:
        return f"the proxy {self.url.netloc.decode()} of {self.variable}"


def proxy_for(address: str) -> Proxy | None:
    """Return the proxy for a server's HOST:PORT, or None for a direct connection.

    It is that of HTTPS_PROXY, or else of ALL_PROXY, unless NO_PROXY names the host.
    """
    proxies = getproxies()
    host = address.rpartition(":")[0].strip("[]")
    scheme = next((scheme for scheme in ("https", "all") if proxies.get(scheme)), None)
    if scheme is None or proxy_bypass(address) or proxy_bypass(host):
        return None
    variable = _variable_name(scheme)
    return Proxy(variable, _parse_proxy_url(proxies[scheme].strip(), variable))


def environment_with_proxy(proxy: Proxy | None, environment: dict[str, str]) -> dict[str, str]:
    """Return the environment for the node's process, with one proxy variable and no others.

    The node's libraries fail on variables that they don't even need.
    """
    without_proxies = {
        name: value for name, value in environment.items() if not name.lower().endswith("_proxy")
    }
    if proxy:
        return without_proxies | {"https_proxy": str(proxy.url)}
    return without_proxies | {"no_proxy": "*"}


def _variable_name(scheme: str) -> str:
    """Return the name of the variable that sets a scheme's proxy, as the user has spelt it."""
    lower_case = f"{scheme}_proxy"
    for name in (lower_case, lower_case.upper()):
        if os.environ.get(name):
            return name
    return "the system's settings"


def _parse_proxy_url(text: str, variable: str) -> httpx.URL:
    """Parse the value of a proxy `variable`, and refuse one that httpx can't use."""
    try:
        url = httpx.URL(text if "://" in text else f"http://{text}")
        # This only checks the address, and connects to nothing.
        httpx.HTTPTransport(proxy=url, verify=False).close()
    except ImportError:
        raise FedkrError(
            f"{variable} names a SOCKS proxy. Run pip install 'httpx[socks]', or unset it."
        ) from None
    except (httpx.InvalidURL, ValueError):
        url = httpx.URL()
    if not url.host:
        raise FedkrError(f"{variable} is no proxy's address. Give http://HOST:PORT, or unset it.")
    return url
