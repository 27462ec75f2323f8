"""A real site knows with whom it masks."""

import re
from pathlib import Path

import numpy as np
import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from fedkr import FedkrError
from fedkr.privacy.keys import fingerprint, generate_exchange_keys
from fedkr.protocol.roster import pack_keys
from tests.clients.test_demands import PRIVATE, SECURE, SITES, run
from tests.support import in_turn


def swap_a_key(body):
    if "names" in body:
        keys = generate_exchange_keys(body["neighbours"][0], Ed25519PrivateKey.generate())[1]
        body["keys"] = [pack_keys(keys), *body["keys"][1:]]
        return keys


def test_every_site_gets_every_key_and_shows_the_same_fingerprint(cli, caplog):
    sites = [
        site.select(np.arange(at, 100, 3), f"s{site.name}{at}")
        for site in SITES
        for at in (0, 1, 2)
    ]
    grid = run({}, SECURE, sites=sites)[1]
    roster = next(sent for sent, _ in in_turn(grid, "Fingerprint"))
    assert (len(roster["neighbours"]), len(roster["identities"])) == (8, 12)
    pins = dict(cli(f"site {site.name}").out.split() for site in sites)
    shown = re.findall(r"fingerprint ([0-9a-f ]+)", caplog.text)
    assert shown == [fingerprint({name: bytes.fromhex(key) for name, key in pins.items()})] * 12
    assert len(shown[0].replace(" ", "")) * 4 >= 128


def test_the_fingerprint_covers_names_and_keys_in_any_order():
    a, b = bytes(32), bytes([1]) * 32
    assert fingerprint({"x": a, "y": b}) == fingerprint({"y": b, "x": a})
    others = [{"x": b, "y": a}, {"x": a, "z": b}, {"x": a}, {"x": a, "y": b}]
    assert len(set(map(fingerprint, others))) == 4


@pytest.mark.notes("Expect noise")
@pytest.mark.parametrize(
    ("cheat", "reason"),
    [
        (swap_a_key, "two keys or places for site-1"),
        (lambda b: "names" in b and b.update(seeded=True), "takes no dither from the seed"),
        (lambda b: "names" in b and b.pop("names"), "every site a name and a key"),
        (lambda b: "names" in b and b.update(identities=b["identities"][:1] * 4), "key of its own"),
        (lambda b: "names" in b and b.update(names=[*b["names"][:3], "z\x1b[2J"]), "no site can"),
    ],
)
def test_the_fingerprint_cannot_be_of_other_keys_than_those_that_mask(cheat, reason):
    with pytest.raises(FedkrError, match=reason):
        run({}, PRIVATE, cheat)


def test_a_key_that_has_changed_gets_a_warning_once(caplog):
    run({}, SECURE)
    assert "has changed" not in caplog.text
    Path(".state/fedkr/site-site-2/identity.key").unlink()
    run({}, SECURE), run({}, SECURE)
    assert caplog.text.count("The key of site-2 has changed") == len(SITES)


@pytest.mark.slow
def test_a_changed_key_stays_in_the_log(cli):
    run({}, SECURE)
    Path(".state/fedkr/site-site-2/identity.key").unlink()
    run({}, SECURE), run({}, SECURE)
    assert cli("site site-0").err.count("new keys    site-2") == 1
