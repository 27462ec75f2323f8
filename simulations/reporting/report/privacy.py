"""Tell what a fit disclosed, and how much of its privacy budget it spent."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from fedkr.core.em.mixture import MixtureModel
from fedkr.privacy.accounting import epsilon_from_rho
from fedkr.privacy.run_spending import read_spending
from fedkr.queries.permissions import Permissions
from fedkr.settings import Settings
from simulations.reporting.disclosure import disclosure_lines
from simulations.reporting.formatting import privacy_line
from simulations.reporting.report.markup import (
    Html,
    bullets,
    collapsible,
    html_table,
    share_bar,
    tag,
)
from simulations.reporting.report.reported_fit import ReportedFit, read_budget_spent


def privacy_section(fit: ReportedFit) -> Iterator[Html]:
    """Yield what the server learnt, what is guaranteed, and what the budget went on."""
    # Only a fit under --epsilon has a statement.
    statement = (fit.config or fit.saved.details).get("privacy")
    yield tag("h3", "What was disclosed")
    if statement:
        yield tag("p", f"Privacy: {describe_privacy(fit)}.")
    if fit.rounds is not None:
        yield from _what_the_server_learnt(fit, statement, has_labels="ari" in fit.rounds)

    if statement:
        yield tag("p", "The guarantee assumes:")
        yield bullets(statement["assumptions"])
        if fit.folder:
            yield from _spending_table(fit.folder / "privacy.json")
    else:
        yield tag("p", _describe_unprotected_page(fit))


def describe_privacy(fit: ReportedFit) -> str:
    """Say in a phrase how the fit was protected, or return nothing if it was not."""
    # A model file has no config, but its details hold any statement of privacy.
    config: dict[str, Any] = fit.config or ({"settings": {}} | fit.saved.details)
    return privacy_line(config)


def describe_total_spending(spending_files: list[Path]) -> str:
    """Say what several runs on the same rows spent together, from each one's privacy.json."""
    budgets = [read_budget_spent(path) for path in spending_files]
    delta = min(budget["delta"] for budget in budgets)
    rho = sum(budget["rho_spent"] for budget in budgets)
    epsilon = epsilon_from_rho(rho, delta)
    return (
        f"Runs on the same rows add up: these {len(budgets):,} together spent ε = {epsilon:.3g} "
        f"at δ = {delta:g}."
    )


def _what_the_server_learnt(
    fit: ReportedFit, statement: dict[str, Any] | None, has_labels: bool
) -> Iterator[Html]:
    settings = Settings.from_config(fit.config["settings"])
    schema = fit.saved.schema
    study = fit.saved.study
    has_profile = study is not None and any(size.plane or size.profile for size in study.sizes)
    permissions = Permissions(
        settings,
        min_cluster_size=settings.min_cluster_size,
        agrees_to_profile=has_profile,
        has_column_names=bool(schema.columns),
        # A private simulation is listed as a real run, and its exact figures get their own line.
        is_real=bool(statement),
        mixture_class=MixtureModel if fit.saved.mixture_kind else None,
    )
    lines = list(disclosure_lines(permissions, "each site", has_labels, bool(schema.levels)))
    if statement and statement["simulated"]:
        lines.append("as this is a simulation, also the true rows, inertia, sizes and scores")

    seen = "totals over the sites" if settings.secure else "each site's own totals"
    yield tag("p", f"The rows stayed at their sites. The server saw {seen}.")
    yield collapsible("All that the server learnt", bullets(lines))


def _describe_unprotected_page(fit: ReportedFit) -> str:
    if fit.size_findings and fit.size_findings.profile:
        contents = "centres, sizes and profile"
    elif fit.cluster_sizes is not None:
        contents = "centres and sizes"
    else:
        contents = "centres"
    return (
        f"This page holds the clusters' {contents}, with no privacy guarantee: the centre of a "
        "very small cluster is close to its rows."
    )


def _spending_table(path: Path) -> Iterator[Html]:
    """Yield each step's releases and share of the budget, with all the rounds as one step."""
    rho_by_purpose: Counter[str] = Counter()
    n_releases: Counter[str] = Counter()
    for release in read_spending(path)["releases"]:
        purpose = re.sub(r"round \d+", "rounds", release["purpose"])
        rho_by_purpose[purpose] += release["rho"]
        n_releases[purpose] += 1
    if not rho_by_purpose:
        return

    total = rho_by_purpose.total()
    largest = max(rho_by_purpose.values())
    rows = (
        [purpose, n_releases[purpose], share_bar(rho, total, largest)]
        for purpose, rho in rho_by_purpose.items()
    )
    yield collapsible("What the budget went on", html_table(["Step", "Releases", "Share"], rows))
