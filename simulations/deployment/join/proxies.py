"""The proxy through which a site reaches its server, by the usual variables."""

import os
from typing import NamedTuple
from urllib.request import getproxies, proxy_bypass

import httpx

from fedkr.errors import FedkrError


class Proxy(NamedTuple):
    """Its text says where it is set, and leaves out any password."""

    variable: str
    url: httpx.URL

    def __str__(self) -> str:
        return f"the proxy {self.url.netloc.decode()} of {self.variable}"


def proxy_for(address: str) -> Proxy | None:
    """For HOST:PORT: that of HTTPS_PROXY, or else ALL_PROXY, unless NO_PROXY names the host."""
    proxies, host = getproxies(), address.rpartition(":")[0].strip("[]")
    scheme = next((scheme for scheme in ("https", "all") if proxies.get(scheme)), None)
    if scheme is None or proxy_bypass(address) or proxy_bypass(host):
        return None
    spellings = f"{scheme}_proxy", f"{scheme}_proxy".upper()
    variable = next((name for name in spellings if os.environ.get(name)), "the system's settings")
    given = proxies[scheme].strip()
    try:
        url = httpx.URL(given if "://" in given else f"http://{given}")
        httpx.HTTPTransport(proxy=url, verify=False).close()  # which connects to nothing
    except ImportError:
        mend = "Run pip install 'httpx[socks]'"
        raise FedkrError(f"{variable} names a SOCKS proxy. {mend}, or unset it.") from None
    except (httpx.InvalidURL, ValueError):
        url = httpx.URL()
    if not url.host:
        raise FedkrError(f"{variable} is no proxy's address. Give http://HOST:PORT, or unset it.")
    return Proxy(variable, url)


def environment_with_proxy(proxy: Proxy | None, environment: dict[str, str]) -> dict[str, str]:
    """For the node's process, whose libraries fail on variables that they don't even need."""
    kept = {k: v for k, v in environment.items() if not k.lower().endswith("_proxy")}
    return kept | ({"https_proxy": str(proxy.url)} if proxy else {"no_proxy": "*"})
