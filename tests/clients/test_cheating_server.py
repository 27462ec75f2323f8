"""Whatever a server asks, nothing unmasked depends on a site's rows."""

import json
import tracemalloc
from dataclasses import fields, replace

import numpy as np
import pytest

from fedkr.data.table import Table
from fedkr.privacy.masked_integers import SlotOverflow, width_for
from fedkr.protocol.body import read_body
from fedkr.protocol.broadcast import Broadcast
from fedkr.protocol.codecs import CODECS_BY_NAME
from fedkr.protocol.matrices import unpack_matrices
from fedkr.protocol.messages import TaggedMessage
from tests.cheating import EVERY_FIELD, Sites, honest_requests, unmasked_part
from tests.support import RealSites, as_sites, blobs, federate

pytestmark = pytest.mark.notes("Expect noise")

X, Y = blobs(90, 3)
WHOLE = [0, 1, 2, 5, 300, 2**31, 2**62, -1]
REAL = [0.0, 5e-324, 1e-300, 1e-154, 1e-60, 1e-9, 1e9, 1e99, 1e119, 1e154, 1e219, -3.0, np.nan]
MANY_LEVELS = [[at, [str(level) for level in range(200)], []] for at in range(3)]
SCHEMAS = [{"handwriting": True}, {"levels": MANY_LEVELS}, {"positions": [7, 8, 9]}, {}]
DEEP = {"hidden": "4", "latent": 2, "pretrain_rounds": 1, "local_steps": 1, "n_init": 1}
MASKED = {
    "sum": {"sets": "2x2", "scale": "standard", "missing": "mean"},
    "product": {"sets": "2x2", "aggregator": "product", "scale": "max", "codec": "compact"},
    "approximate": {"sets": (2,) * 15, "aggregator": "product", "score": "inertia"},
    "fuzzy": {"strategy": "fuzzy", "sets": 3},
    "offsets": {"sets": "2x2", "missing": "keep", "site_effects": True},
    "mixture": {"strategy": "mixture", "sets": 2, "missing": "keep"},
    "study": {"sets": "2..3", "stability": 2, "profile": "on", "missing": "keep"},
    "idec": DEEP | {"strategy": "idec", "sets": "2x2", "rounds": 3},
    "neighbours": DEEP | {"strategy": "neighbours", "sets": "2x2", "rounds": 3},
}
NOISY = {
    "grid": {"sets": "2x3", "scale": "standard", "missing": "mean"},
    "plain": {"sets": 3, "epsilon": 5000},  # with a histogram
    "gaps": {"sets": "2x3", "missing": "keep"},
    "range": {"sets": "2..3"},
    "profile": {"sets": 2, "profile": "on", "missing": "keep"},
    "persons": {"sets": "2x2", "person": "id", "profile": "on"},
    "fuzzy persons": {"strategy": "fuzzy", "sets": 2, "person": "id"},
    "fuzzy": {"strategy": "fuzzy", "sets": 2},
}
MOST_CHEATS = 4000  # for one run; of more, an even sample is sent
# The quick sweep sends one in 23 of those.
SWEEPS = pytest.mark.parametrize("step", [23, pytest.param(1, marks=pytest.mark.slow)])
# The other runs have the rest of these runs' questions.
ONLY = {
    "study": {
        *("RoughSums", "CellSums", "Separation", "Overlap", "SiteShares", "MapSpread"),
        *("ColumnSpread", "PooledColumns", "FurtherLevels", "ProfileSums", "Ranks"),
    },
    "range": {"BoundedSilhouettes"},
    "profile": {"BoundedProfile"},
    "fuzzy persons": {"RowArrays"},
}


def new_in(run, requests):
    def kinds(body):
        return ONLY[run] & {value for value in body.values() if isinstance(value, str)}

    if run not in ONLY:
        return requests
    assert set().union(*map(kinds, requests)) == ONLY[run]
    return list(filter(kinds, requests))


def extreme_values(key, value, body, codec, rng):
    """What a field of this type could hold instead."""
    if key == "model":
        yield from extreme_models(body, codec, rng)
    elif isinstance(value, bytes):
        yield from (value[:-1], value[::-1], value[:2] + bytes(len(value[2:])))
        floats = np.frombuffer(value[len(value) % 8 :])
        yield from (value[:-8], value * 2)
        for extreme in REAL:
            yield np.full(len(floats), extreme).tobytes()
            yield np.where(rng.random(len(floats)) < 0.5, extreme, floats).tobytes()
        with np.errstate(all="ignore"):
            yield from ((floats * 10.0**power).tobytes() for power in (-90, -3, 3, 90))
    elif key == "schema":
        yield from map(json.dumps, SCHEMAS)
    elif isinstance(value, str):
        yield from ("", *TaggedMessage.classes_by_name)
    elif isinstance(value, bool):
        yield from (not value, 2)
    elif isinstance(value, list):
        yield from ([], value[::-1], value * 2, value[:1], [*value[1:], *value[1:2]])
        if value and "=" in str(value[0]):  # a plug-in's shapes
            yield from ([f"{shape}=weights"] for shape in ("", "0,", "2,", "3,", "99999,99999,"))
        if value and key == "widths":
            yield from ([whole] * len(value) for whole in (0, 1, 6, 7, 230, 231))
    else:
        yield from WHOLE if isinstance(value, int) else REAL


def extreme_models(body, codec, rng):
    codec = CODECS_BY_NAME[codec if body["round"] else "compact"]
    honest = unpack_matrices(codec, body["model"])
    for extreme in (own for own in REAL if np.isfinite(own)):
        for share in (0.3, 1):
            sent = [np.where(rng.random(m.shape) < share, extreme, m) for m in honest]
            yield Broadcast(codec, 0, sent, [0.0] * len(sent), 1).encoded_in_full.data


def left_off_the_wire(body):
    """The fields of the queries that have their defaults."""
    return {
        f"{key}.{at}": declared.default
        for key, name in body.items()
        if isinstance(name, str) and name in TaggedMessage.classes_by_name
        for at, declared in enumerate(
            f
            for f in fields(TaggedMessage.classes_by_name[name])
            if "not_serialised" not in f.metadata
        )
        if isinstance(declared.default, int | float)
    }


def cheats(requests, codec, seed=0):
    """Each kind of request with extreme values in each field, and then in two at once."""
    rng = np.random.default_rng(seed)
    kinds = {
        (body["round"], *(v for v in body.values() if type(v) is str)): body for body in requests
    }
    for body in kinds.values():
        changes = [
            {key: extreme}
            for key, value in ({"schema": "{}"} | left_off_the_wire(body) | body).items()
            for extreme in extreme_values(key, value, body, codec, rng)
        ]
        for lacking in (own for own in EVERY_FIELD.values() if not own.keys() <= body.keys()):
            changes.append(lacking)
            changes += [
                lacking | {key: extreme}
                for key in [key for key in lacking if key not in body]
                for extreme in extreme_values(key, lacking[key], body, codec, rng)
            ]
        changes += [changes[a] | changes[b] for a, b in rng.integers(len(changes), size=(40, 2))]
        yield from (body | change for change in [{}, *changes])


def federation(x, labelled=True):
    """The first site has the rows `x`."""
    sites = as_sites(x, X[30:60], X[60:])
    # Three persons of ten rows each. What is planted among them is a fourth one's.
    usual = [(site.x[:, None] == X).all(axis=2) for site in sites]
    ids = [np.where(own.sum(axis=1) == 1, own.argmax(axis=1) // 10, -1) for own in usual]
    sites = [replace(site, persons=own) for site, own in zip(sites, ids, strict=True)]
    return [replace(site, y=Y[: len(site.x)]) if labelled else site for site in sites]


@pytest.mark.notes("search is approximate", "Offsets would gain", "not stable", "No rows fall")
@SWEEPS
@pytest.mark.parametrize("name", MASKED)
@pytest.mark.usefixtures("narrow_trials")
def test_under_masks_sites_with_any_rows_answer_alike(name, step, caplog):
    options = {"rounds": 2, "secure": True} | MASKED[name]
    if "hidden" in options:
        pytest.importorskip("torch")
    requests = new_in(name, honest_requests(federation(X[:30]), **options))
    others = [np.vstack([X[:30], [1e100, -1e100, 0]]), X[:1] * 1e-200, X[:0], X[:7] * np.nan]
    worlds = [Sites(federation(x), **options) for x in (X[:30], *others)]
    assert len({str(unmasked_part(world.greetings[0])) for world in worlds}) == 1
    answered = refused = 0
    bodies = list(cheats(requests, options.get("codec", "float32")))
    for at, body in enumerate(bodies[:: 1 + len(bodies) // MOST_CHEATS][::step]):
        pair = worlds[0], worlds[1 + at % len(others)]
        if "base" in body:  # it builds on the last model, and the worlds have been sent others
            for world in pair:
                world.ask(next((own for own in requests if own["round"]), requests[0]))
        first, other = (unmasked_part(world.ask(body)[0]) for world in pair)
        assert first == other, body
        answered, refused = answered + isinstance(first, list), refused + isinstance(first, tuple)
    assert min(answered, refused) > 100 / step
    if step == 1:
        assert "spoils the total" in caplog.text  # so faults did occur, and stayed at home


@pytest.mark.notes("lost in the noise", "Left out under --epsilon", "One with over")
@SWEEPS
@pytest.mark.parametrize("name", NOISY)
def test_under_noise_one_row_or_person_moves_no_total_past_its_sensitivity(
    name, step, monkeypatch, caplog
):
    pytest.importorskip("opendp")
    options = {"rounds": 2, "epsilon": 20, "bounds": "-9:9"} | NOISY[name]
    requests = new_in(name, honest_requests(federation(X[:30], False), noise="secure", **options))
    monkeypatch.setattr("clients.protection.noisy.secure_noise", lambda values, scale: values)
    planted = [[1e100, -1e100, 0], [np.nan, np.inf, 9], X[0], [9, 9, -9], [1e-300] * 3]
    if "person" in options:
        planted = [np.tile(row, (12, 1)) + 1e-9 for row in planted] + [np.vstack(planted) + 1e-9]
    tables = [X[:30], *(np.insert(X[:30], 11, row, axis=0) for row in planted)]
    worlds = [Sites(federation(x, False), **options | {"epsilon": 1e6}) for x in tables]
    compared = 0
    bodies = list(cheats(requests, "float32"))
    for at, body in enumerate(bodies[:: 1 + 4 * len(bodies) // MOST_CHEATS][::step]):
        body["ask.1"] = min(body["ask.1"], 10.0)  # or the budget would run out
        pair = worlds[0], worlds[1 + at % len(planted)]
        without, added = (world.release(body) for world in pair)
        if without is None or added is None:
            assert without is added, body
            assert len({unmasked_part(world.ask(body)[0]) for world in pair}) == 1, body
            continue
        parts = without[0].calibrated
        try:
            totals = without[1].unmask(), added[1].unmask()
        except (
            SlotOverflow
        ):  # only in fields that the server made too narrow; with noise it is noisy
            needed = {name: width_for(91 * part.n_units) for name, part in parts.items()}
            assert any(field.width < needed.get(field.name, 0) for field in added[1].fields), body
            continue
        for key, part in parts.items():
            assert np.linalg.norm(totals[1][key] - totals[0][key]) <= part.sensitivity, body
        compared += 1
    assert compared > (3 if step > 1 else 100 if name in ONLY else 300)
    assert "spoils the total" not in caplog.text


def test_a_site_whose_values_overflow_does_not_uncover_the_others():
    """Zeros in their place would leave the third site's own sums in the total."""
    options = {"sets": 2, "rounds": 1, "secure": True}
    sums = honest_requests(federation(X[:30]), **options)[-1]
    small, far = X[:30] * 1e-3, X[30:] * 1e30

    def total(sites):
        replies = Sites(as_sites(*sites), **options).ask(sums, range(3))
        parts = [np.frombuffer(reply.content["fedkr"]["masked"], np.uint8) for reply in replies]
        return np.sum(parts, axis=0, dtype=np.uint8)[0]  # the lowest byte of the row count

    assert total([small, X[30:60], X[60:]]) == 90
    assert len({total([small, far[:30], far[30:]]) for _ in range(6)}) > 1


@pytest.mark.parametrize("schema", SCHEMAS[:2])
def test_under_noise_a_site_refuses_columns_that_are_not_its_own(schema):
    pytest.importorskip("opendp")
    options = {"sets": 2, "rounds": 2, "epsilon": 1, "bounds": "-9:9"}
    count = honest_requests(federation(X[:30], False), noise="secure", **options)[0]
    cheat = count | {"schema": json.dumps(schema), "width": 3}
    if "handwriting" in schema:
        cheat["bounds"] = np.repeat([0.0, 1.0], 200).tobytes()
    [reply] = Sites(federation(X[:30], False), **options).ask(cheat)
    assert "columns" in reply.error.reason


def test_a_row_outside_the_bounds_takes_no_more_memory():
    pytest.importorskip("opendp")
    options = {"sets": 2, "rounds": 2, "epsilon": 1, "bounds": "-99:99"}
    step = honest_requests(federation(X[:30], False), noise="secure", **options)[-2]

    def peak(last):
        x = np.vstack([np.tile(X, (1000, 1)), last])
        sites = Sites(federation(x, False), **options)
        tracemalloc.start()
        assert sites.ask(step)[0].has_content()
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found

    peak([0, 0, 0])  # which loads the kernels
    assert peak([0, 0, 100]) == pytest.approx(peak([0, 0, 0]), abs=200_000)  # the rows are 2 MB


def test_whether_rows_look_like_images_stays_at_the_site():
    rng = np.random.default_rng(0)
    smooth, rough = np.tile(np.arange(64.0), (20, 1)), rng.random((20, 64))
    greetings = [
        Sites(as_sites(x, smooth, smooth), secure=True, prepare="handwriting").greetings[0]
        for x in (smooth, rough)
    ]
    assert unmasked_part(greetings[0]) == unmasked_part(greetings[1])


def test_a_share_to_hold_out_does_not_tell_a_sites_rows(caplog):
    sites = as_sites(X[:9], X[9:50], X[50:])
    last = federate(sites, grid=RealSites, sets=2, rounds=1, secure=True, holdout=0.03)[0][-1]
    assert (last["rows"], last["holdout_rows"]) == (88, 2)
    assert "holds no rows out" in caplog.text


def test_a_run_without_tables_is_given_none():
    sums = honest_requests(federation(X[:30]), sets=2, rounds=1, secure=True)[-1]
    [reply] = Sites(federation(X[:30]), sets=2, secure=True, score="inertia").ask(sums)
    assert reply.error.reason == "it asks what this run does not answer"


@SWEEPS
def test_sites_with_categories_answer_alike_too(step):
    options = {"sets": 2, "rounds": 1, "secure": True}
    codes = np.column_stack([X[:, :2], Y % 2])

    def tables(x):
        parts = x, codes[30:60], codes[60:]
        return [Table(f"s{at}", own, levels={2: ("a", "b")}) for at, own in enumerate(parts)]

    requests = honest_requests(tables(codes[:30]), **options)
    worlds = [Sites(tables(x), **options) for x in (codes[:30], codes[:1])]
    for body in list(cheats(requests, "float32"))[::step]:
        assert unmasked_part(worlds[0].ask(body)[0]) == unmasked_part(worlds[1].ask(body)[0]), body


@pytest.mark.notes("search is approximate")
def test_a_site_cannot_be_primed_to_stand_out_in_a_total():
    """An approximate search starts from the cells of the request before."""
    options = {"sets": (2,) * 15, "aggregator": "product", "rounds": 1, "secure": True}
    sums = honest_requests(federation(X[:30]), score="inertia", **options)[-1]

    def rows(primed):
        sites = Sites(federation(X[:30]), **options)
        sites.ask(sums, primed)
        parts = [reply.content["fedkr"]["masked"][0] for reply in sites.ask(sums, range(3))]
        return sum(parts) % 256

    assert rows(primed=range(3)) == 90
    assert len({rows(primed=[0]) for _ in range(6)}) > 1


def test_under_noise_a_release_of_no_arrays_is_refused():
    """With none to clip, a row whose part succeeds could make the site fail."""
    pytest.importorskip("opendp")
    options = {"strategy": "fuzzy", "sets": 2, "rounds": 2, "epsilon": 1, "bounds": "-9:9"}
    step = honest_requests(federation(X[:30], False), noise="secure", **options)[-2]
    [reply] = Sites(federation(X[:30], False), **options).ask(
        step | {"ask.0.0": [], "ask.0.1": b""}
    )
    assert reply.error.reason == "it asks what this run does not answer"


def test_an_open_site_runs_no_network_that_its_run_lacks():
    pytest.importorskip("torch")
    options = DEEP | {"sets": 2, "rounds": 3}
    sites, deep = federation(X[:30]), options | {"strategy": "dkm"}
    log = federate(sites, **deep)[1].log
    means = next(
        body for body in (read_body(sent.content) for sent, _ in log) if body.get("ask") == "Means"
    )
    assert Sites(sites, **deep)._send(0, "train", means).has_content()
    refused = Sites(sites, **options)._send(0, "train", means | {"strategy": "dkm"})
    assert refused.error.reason == "it asks what this run does not answer"


def test_a_site_answers_only_for_the_strategy_of_its_run():
    sums = honest_requests(federation(X[:30]), sets=2, rounds=1, secure=True)[-1]
    [masked] = Sites(federation(X[:30]), sets=2, secure=True).ask(sums | {"strategy": "dkm"})
    one_shot = Sites(federation(X[:30]), sets=2, strategy="kfed")._send(0, "train", sums)
    assert {masked.error.reason, one_shot.error.reason} == {"it asks what this run does not answer"}
