"""Proxies, limits and cut links. Nothing here opens a connection."""

import ssl
import subprocess
import sys

import httpx
import pytest

from fedkr import FedkrError
from simulations.deployment.flower.supernode import _CutLinkHttpClient
from simulations.deployment.join.proxies import environment_with_proxy, proxy_for


@pytest.fixture
def variables(monkeypatch):
    for name in ("https_proxy", "http_proxy", "all_proxy", "no_proxy"):
        monkeypatch.delenv(name, raising=False)
        monkeypatch.delenv(name.upper(), raising=False)
    return lambda **given: [monkeypatch.setenv(*pair) for pair in given.items()]


def test_a_proxy_is_named_without_its_password(variables):
    assert proxy_for("server.example:8443") is None
    variables(HTTPS_PROXY="user:secret@127.0.0.1:3128", no_proxy="near.example,[::1]")
    proxy = proxy_for("server.example:8443")
    assert str(proxy) == "the proxy 127.0.0.1:3128 of HTTPS_PROXY"
    assert proxy_for("near.example:8443") is proxy_for("[::1]:8443") is None
    for_node = environment_with_proxy(proxy, {"no_proxy": "[::1]", "HOME": "here"})
    assert for_node == {"HOME": "here", "https_proxy": "http://user:secret@127.0.0.1:3128"}


@pytest.mark.parametrize("address", ["ftp://127.0.0.1:21", "http://", "http://[::1"])
def test_a_bad_proxy_variable_is_named(variables, address):
    variables(ALL_PROXY=address)
    with pytest.raises(FedkrError, match="ALL_PROXY"):
        proxy_for("server.example:8443")


def test_the_limit_of_open_files_is_raised_or_the_sites_are_refused():
    code = """
import resource
from simulations.deployment.serve.listener import raise_open_file_limit
resource.setrlimit(resource.RLIMIT_NOFILE, (256, 1024))
raise_open_file_limit(100)
print(resource.getrlimit(resource.RLIMIT_NOFILE)[0])
raise_open_file_limit(400)
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert int(done.stdout) > 300
    assert "400 sites need" in done.stderr and "allows 1,024" in done.stderr


@pytest.mark.parametrize("cause", [ssl.SSLEOFError, ssl.SSLCertVerificationError])
def test_flower_hears_of_ssl_only_for_a_wrong_certificate(cause):
    def fail(request):
        raise httpx.ConnectError("[SSL: some fault]", request=request) from cause()

    with pytest.raises(httpx.ConnectError) as raised:
        _CutLinkHttpClient(transport=httpx.MockTransport(fail)).get("https://server.example")
    assert ("ssl" in str(raised.value).lower()) == (cause is ssl.SSLCertVerificationError)
