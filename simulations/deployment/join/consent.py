"""Word what `join` tells a site's user before it connects."""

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

# A list of columns is cut after so many names.
_MAX_LISTED_COLUMNS = 40


def describe_protection(run: Settings) -> str:
    """Say what the run's protection does and does not do. This comes before any detail."""
    if run.epsilon:
        unit = "each person" if run.person else "each row, and so a person who has one row"
        return (
            "Masks hide which site gave what, but alone they would not make the results anonymous. "
            f"This run also has --epsilon, whose noise protects {unit}. Its ε is {run.epsilon:g}: "
            "the lower, the safer, and above about 10 it promises little."
        )
    if run.secure:
        opening = "Masks hide which site gave what. They don't make the results anonymous:"
    else:
        opening = (
            "This run has no masks, so the server sees what this site gave. Nothing is anonymous:"
        )
    return (
        f"{opening} the server, and any site, may work out a single person's row. Only --epsilon "
        "protects a person, and this run does not have it."
    )


def describe_disclosures(
    invite: Invite,
    table: Table,
    site_min_cluster_size: int,
    label: str | None,
    agrees_to_profile: bool = True,
    family: type[MixtureModel] | None = None,
) -> Iterator[str]:
    """Yield lines on what the site offers, and what the server and the other sites will learn.

    `label` names the label's column. `family` is the class of the mixture that the run fits, if it
    fits one.
    """
    run = Settings.from_config(invite.run)
    gives_profile = agrees_to_profile and run.wants_profile

    yield from _describe_offer(invite.site, table, label, gives_profile)
    if invite.sites:
        caveat = ", of which some may be left out (--allow-missing)" if run.allow_missing else ""
        yield f"The sites are {format_list(invite.sites, MAX_INVITED_SITES)}{caveat}."
    if bounded_columns := _bounded_columns(invite, table):
        yield f"Values are clipped to the bounds: {describe_bounds(bounded_columns)}."

    yield f"The server at {invite.address} will learn:"
    permissions = Permissions(
        run,
        min_cluster_size=max(site_min_cluster_size, run.min_cluster_size),
        agrees_to_profile=agrees_to_profile,
        has_column_names=bool(table.columns),
        is_real=True,
        mixture_class=family,
    )
    has_label = table.y is not None
    for line in disclosure_lines(permissions, "this site", has_label, bool(table.levels)):
        yield f"- {line}"

    if run.epsilon:
        return
    if gives_profile:
        min_published = run.resolve_min_published([site_min_cluster_size])
        yield (
            "Every site gets the profile, in which the server blanks counts under "
            f"{min_published}. To take part without one, pass --refuse-profile."
        )
    yield from _describe_model_disclosures(permissions, table)


def describe_clipping(invite: Invite, table: Table) -> Iterator[str]:
    """Return the warnings for a table that fits the invite's bounds badly."""
    return bounds_warnings(_bounded_columns(invite, table), table.exact_levels)


def describe_expected_noise(invite: Invite, table: Table) -> str:
    """Say how much noise to expect in the centres of a run under --epsilon."""
    run = Settings.from_config(invite.run)
    bounds = invite.agreed_bounds()
    assert run.epsilon is not None
    schema = bounds.with_levels(table.schema(), set(table.levels)) if bounds else table.schema()

    # The honest sites alone must add enough noise, so all the sites together add more.
    rho = rho_for(run.epsilon, run.delta)
    if invite.sites:
        n_sites = len(invite.sites)
        n_honest_sites = max(n_sites - run.colluding, 1)
        rho *= n_honest_sites / n_sites

    n_features = schema.with_preparation(run.prepare).n_features
    return noise_forecast(run.sizes, rho, n_features, bool(run.person), run.scale == "standard")


def describe_key_trust(options: JoinOptions) -> str:
    """Say how far the site trusts the server with the other sites' keys, in a run under masks."""
    if options.pinned_keys:
        return "The other sites' keys are pinned, so the server can't put in its own."
    if options.confirm_keys:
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
    """Say what an invite of version 1 lacks, and what the server can therefore do."""
    bounds = " or hold the bounds" if run.epsilon else ""
    noise = ", and by making up sites it can shrink this site's noise" if run.epsilon else ""
    return (
        f"This invite is from fedkr 0.2, and does not name the sites{bounds}. So the server "
        f"chooses them{noise}. Ask for the invite again: the same `fedkr serve` renews it."
    )


def describe_budget_spending(
    state: SiteState, run: Settings, spent_rho: float, person: str = ""
) -> str:
    """Say what ε the site will have spent over all its runs, after this one under --epsilon.

    `spent_rho` is the ρ that the site has spent on this run, if the run goes on. `person` names the
    site's column of persons, or is "".
    """
    assert run.epsilon is not None
    whole_run = Booking(rho_for(run.epsilon, run.delta), person=person)
    spent_part = whole_run._replace(rho=spent_rho)
    remaining_part = whole_run._replace(rho=max(0.0, whole_run.rho - spent_rho))
    for_rows = _describe_spending_for_rows(state, whole_run.row_rho, spent_part.row_rho)

    person_rho_after = state.rho_spent_for_persons(remaining_part)
    if math.isfinite(person_rho_after):
        epsilon = epsilon_from_rho(person_rho_after, state.demands.max_delta)
        runs = "runs with noise" if describe_unprotected_runs(state) else "runs"
        return f"For a person, all {runs} will then make ε = {epsilon:.4g}. For a row: {for_rows}"
    if person:
        return f"Earlier runs have voided the guarantee for these persons. For a row: {for_rows}"
    if 0 < state.rho_spent_for_persons() < math.inf:
        return f"This run voids the guarantee for persons. {for_rows}"
    return for_rows


def _describe_offer(
    site_name: str, table: Table, label: str | None, gives_profile: bool
) -> Iterator[str]:
    """Yield lines on the rows, the columns and the persons that the site offers."""
    if table.columns:
        columns = format_list(table.columns, _MAX_LISTED_COLUMNS)
    else:
        columns = f"{table.x.shape[1]:,} columns"
    if table.y is not None:
        classes = set(np.unique(table.y).tolist()) - {""}
        columns += f", with {len(classes):,} classes in the label {label or 'y'!r}"
    if table.described and gives_profile:
        described = format_list(list(table.described), _MAX_LISTED_COLUMNS)
        columns += f", and for the profile alone {described}"
    yield f"{site_name} offers {len(table.x):,} rows of {printable(columns)}."

    if table.persons is not None:
        _, rows_per_person = np.unique(table.persons, return_counts=True)
        yield (
            f"They are of {len(rows_per_person):,} persons, with up to {rows_per_person.max():,} "
            "rows each. The ids stay here. A person who is at k sites has about k times the ε."
        )


def _describe_model_disclosures(permissions: Permissions, table: Table) -> Iterator[str]:
    """Yield lines on what the model itself gives away, which no blank in a table can hide."""
    yield (
        "Every site gets each round's centres and the columns' means, and in a study each "
        "cluster's size, even where that is blank. A row that is alone in a cluster at its site "
        "can be worked out from those, and so can an outlier. A centre is a mean however small its "
        "cluster is, and in a column of 0 and 1 it gives a count away."
    )
    if table.levels:
        all_titles = table.schema().column_titles
        titles = format_list([all_titles[column] for column in table.levels], _MAX_LISTED_COLUMNS)
        yield printable(
            f"A centre holds each clustered level's share, so the model gives away the counts of "
            f"{titles}, even where they are blank. A column that is only described has no centre."
        )
    if Disclosure.MIXTURE_SUMS in permissions:
        yield (
            "A mixture gives away each cluster's size and spread, even where they are blank, and "
            "a row that has most of a cluster's weight at its site, though it may lie in another."
        )


def _bounded_columns(invite: Invite, table: Table) -> list[DeclaredColumn]:
    """Return the table's columns for which the invite declares bounds."""
    bounds = invite.agreed_bounds()
    run = Settings.from_config(invite.run)
    if not bounds:
        return []
    return list(declared_columns(bounds, table, run.label, run.prepare == "none"))


def _describe_spending_for_rows(state: SiteState, run_rho: float, spent_rho: float) -> str:
    """Say what ε the site has spent for a row, and what this run takes that to.

    `run_rho` is the run's whole cost for a row, of which `spent_rho` is spent.
    """
    total_rho = state.rho_spent()
    delta = state.demands.max_delta

    def as_epsilon(rho: float) -> str:
        return f"ε = {epsilon_from_rho(rho, delta):.4g}"

    so_far = as_epsilon(total_rho)
    if_new = as_epsilon(total_rho + run_rho)
    if_resumed = as_epsilon(total_rho + max(0.0, run_rho - spent_rho))
    unprotected = describe_unprotected_runs(state)
    caveat = f" That leaves out {unprotected} with no privacy guarantee." if unprotected else ""

    if not total_rho:
        return f"Over all runs, this site will then have spent {if_new} at δ = {delta:g}.{caveat}"
    if spent_rho:
        after = f"Finishing its last run takes that to {if_resumed}, and a further one to {if_new}."
    else:
        after = f"A further run takes that to {if_new}."
    return f"Over all runs, this site has spent {so_far} at δ = {delta:g}. {after}{caveat}"
