"""What `join` tells a site's user before it connects."""

import math
from collections.abc import Iterator

import numpy as np

from fedkr.core.em.mixture import MixtureModel
from fedkr.data.table import Table
from fedkr.errors import format_list
from fedkr.privacy.accounting import epsilon_from_rho, rho_for
from fedkr.privacy.ledger import Booking
from fedkr.privacy.site_state import SiteState
from fedkr.protocol.handshake import printable
from fedkr.queries.disclosure import Disclosure
from fedkr.queries.permissions import Permissions
from fedkr.settings import Settings
from simulations.deployment.invites import MAX_INVITED_SITES, Invite
from simulations.deployment.join.history import describe_unprotected_runs
from simulations.options import JoinOptions
from simulations.reporting.bounds_check import (
    DeclaredColumn,
    bounds_warnings,
    declared_columns,
    describe_bounds,
)
from simulations.reporting.disclosure import disclosure_lines
from strategies.aggregation.noise_planning import noise_forecast


def describe_protection(run: Settings) -> str:
    """What the run's protection does and does not do, before any detail."""
    if run.epsilon:
        unit = "each person" if run.person else "each row, and so a person who has one row"
        return (
            "Masks hide which site gave what, but alone they would not make the results anonymous. "
            f"This run also has --epsilon, whose noise protects {unit}. Its ε is {run.epsilon:g}: "
            "the lower, the safer, and above about 10 it promises little."
        )
    first = "Masks hide which site gave what. They don't make the results anonymous:"
    if not run.secure:
        first = (
            "This run has no masks, so the server sees what this site gave. Nothing is anonymous:"
        )
    return (
        f"{first} the server, and any site, may work out a single person's row. Only --epsilon "
        "protects a person, and this run does not have it."
    )


def describe_disclosures(
    invite: Invite,
    table: Table,
    own_floor: int,
    label: str | None,
    profiled: bool = True,
    family: type[MixtureModel] | None = None,
) -> Iterator[str]:
    run = Settings.from_config(invite.run)
    floor = max(own_floor, run.min_cluster_size)
    columns = format_list(table.columns, 40) if table.columns else f"{table.x.shape[1]:,} columns"
    if table.y is not None:
        classes = set(np.unique(table.y).tolist()) - {""}
        columns += f", with {len(classes):,} classes in the label {label or 'y'!r}"
    if table.described and profiled and run.wants_profile:
        columns += f", and for the profile alone {format_list(list(table.described), 40)}"
    yield f"{invite.site} offers {len(table.x):,} rows of {printable(columns)}."
    if table.persons is not None:
        rows = np.unique(table.persons, return_counts=True)[1]
        yield (
            f"They are of {len(rows):,} persons, with up to {rows.max():,} rows each. The ids stay "
            "here. A person who is at k sites has about k times the ε."
        )
    if invite.sites:
        some = ", of which some may be left out (--allow-missing)" if run.allow_missing else ""
        yield f"The sites are {format_list(invite.sites, MAX_INVITED_SITES)}{some}."
    if declared := _declared(invite, table):
        yield f"Values are clipped to the bounds: {describe_bounds(declared)}."
    yield f"The server at {invite.address} will learn:"
    permits = Permissions(run, floor, profiled, bool(table.columns), is_real=True, family=family)
    for line in disclosure_lines(permits, "this site", table.y is not None, bool(table.levels)):
        yield f"- {line}"
    if profiled and run.wants_profile and not run.epsilon:
        least = run.resolve_min_published([own_floor])
        yield (
            f"Every site gets the profile, in which the server blanks counts under {least}. To "
            "take part without one, pass --refuse-profile."
        )
    if not run.epsilon:
        yield from _what_the_model_tells(permits, table)


def _what_the_model_tells(permits: Permissions, table: Table) -> Iterator[str]:
    """What no blank in a table can hide."""
    yield (
        "Every site gets each round's centres and the columns' means, and in a study each "
        "cluster's size, even where that is blank. A row that is alone in a cluster at its site "
        "can be worked out from those, and so can an outlier. A centre is a mean however small its "
        "cluster is, and in a column of 0 and 1 it gives a count away."
    )
    if table.levels:
        every_title = table.schema().column_titles
        titles = format_list([every_title[at] for at in table.levels], 40)
        yield printable(
            f"A centre holds each clustered level's share, so the model gives away the counts of "
            f"{titles}, even where they are blank. A column that is only described has no centre."
        )
    if Disclosure.MIXTURE_SUMS in permits:
        yield (
            "A mixture gives away each cluster's size and spread, even where they are blank, and "
            "a row that has most of a cluster's weight at its site, though it may lie in another."
        )


def describe_clipping(invite: Invite, table: Table) -> Iterator[str]:
    return bounds_warnings(_declared(invite, table), table.exact_levels)


def _declared(invite: Invite, table: Table) -> list[DeclaredColumn]:
    bounds, run = invite.agreed_bounds(), Settings.from_config(invite.run)
    return list(declared_columns(bounds, table, run.label, run.prepare == "none")) if bounds else []


def describe_expected_noise(invite: Invite, table: Table) -> str:
    run, bounds, sites = (
        Settings.from_config(invite.run),
        invite.agreed_bounds(),
        len(invite.sites or ()),
    )
    assert run.epsilon is not None
    schema = bounds.with_levels(table.schema(), set(table.levels)) if bounds else table.schema()
    rho = rho_for(run.epsilon, run.delta) * (max(sites - run.colluding, 1) / sites if sites else 1)
    features = schema.with_preparation(run.prepare).features
    return noise_forecast(run.sizes, rho, features, bool(run.person), run.scale == "standard")


def describe_key_trust(own: JoinOptions) -> str:
    """For a run under masks."""
    if own.pinned_keys:
        return "The other sites' keys are pinned, so the server can't put in its own."
    if own.confirm_keys:
        return (
            "This site will show a fingerprint of all the sites' keys, and wait for your yes. "
            "Compare it with every other site, by telephone, before you give that."
        )
    return (
        "This site trusts the server to pass on the other sites' keys. A server that puts in its "
        "own can unmask this site's replies, and then the above does not hold. To rule that out, "
        "pass --confirm-keys and compare the fingerprint by telephone, or --pinned-keys."
    )


def describe_old_invite(run: Settings) -> str:
    bounds = " or hold the bounds" if run.epsilon else ""
    noise = ", and by making up sites it can shrink this site's noise" if run.epsilon else ""
    return (
        f"This invite is from fedkr 0.2, and does not name the sites{bounds}. So the server "
        f"chooses them{noise}. Ask for the invite again: the same `fedkr serve` renews it."
    )


def describe_budget_spending(
    state: SiteState, run: Settings, already: float, person: str = ""
) -> str:
    """`already` is the ρ that the site has spent on this run, if the run goes on."""
    assert run.epsilon is not None
    new, delta = Booking(rho_for(run.epsilon, run.delta), person=person), state.demands.max_delta
    for_rows = _spent_on_rows(state, new.row_rho, new._replace(rho=already).row_rho)
    after = state.rho_spent_for_persons(new._replace(rho=max(0.0, new.rho - already)))
    if math.isfinite(after):
        epsilon = epsilon_from_rho(after, delta)
        which = "runs with noise" if describe_unprotected_runs(state) else "runs"
        return f"For a person, all {which} will then make ε = {epsilon:.4g}. For a row: {for_rows}"
    if person:
        return f"Earlier runs have voided the guarantee for these persons. For a row: {for_rows}"
    voided = 0 < state.rho_spent_for_persons() < math.inf
    return f"This run voids the guarantee for persons. {for_rows}" if voided else for_rows


def _spent_on_rows(state: SiteState, rho: float, already: float) -> str:
    spent, delta = state.spent(), state.demands.max_delta
    before, further, resumed = (
        f"ε = {epsilon_from_rho(total, delta):.4g}"
        for total in (spent, spent + rho, spent + max(0.0, rho - already))
    )
    bare = describe_unprotected_runs(state)
    caveat = f" That leaves out {bare} with no privacy guarantee." if bare else ""
    if not spent:
        return f"Over all runs, this site will then have spent {further} at δ = {delta:g}.{caveat}"
    after = f"A further run takes that to {further}."
    if already:
        after = f"Finishing its last run takes that to {resumed}, and a further one to {further}."
    return f"Over all runs, this site has spent {before} at δ = {delta:g}. {after}{caveat}"
