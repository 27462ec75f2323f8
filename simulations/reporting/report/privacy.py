"""What was disclosed, and the privacy budget spent."""

import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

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


def describe_privacy(subject: ReportedFit) -> str:
    """Empty if there was none."""
    return privacy_line(subject.config or {"settings": {}} | subject.saved.details)


def describe_total_spending(records: list[Path]) -> str:
    """Of several runs on the same rows."""
    spent = [read_budget_spent(path) for path in records]
    delta = min(own["delta"] for own in spent)
    epsilon = epsilon_from_rho(sum(own["rho_spent"] for own in spent), delta)
    return (
        f"Runs on the same rows add up: these {len(spent):,} together spent ε = {epsilon:.3g} "
        f"at δ = {delta:g}."
    )


def privacy_section(subject: ReportedFit) -> Iterator[Html]:
    statement = (subject.config or subject.saved.details).get("privacy")
    yield tag("h3", "What was disclosed")
    if statement:
        yield tag("p", f"Privacy: {describe_privacy(subject)}.")
    if subject.rounds is not None:
        settings = Settings.from_config(subject.config["settings"])
        floor, labelled = settings.min_cluster_size, "ari" in subject.rounds
        study, named = subject.saved.study, bool(subject.saved.schema.columns)
        profiled = study is not None and any(own.plane or own.profile for own in study.sizes)
        # A simulation's exact figures get a line of their own.
        family = MixtureModel if subject.saved.mixture_kind else None
        permits = Permissions(settings, floor, profiled, named, bool(statement), family)
        has_levels = bool(subject.saved.schema.levels)
        told = list(disclosure_lines(permits, "each site", labelled, has_levels))
        if statement and statement["simulated"]:
            told.append("as this is a simulation, also the true rows, inertia, sizes and scores")
        whose = "totals over the sites" if settings.secure else "each site's own totals"
        yield tag("p", f"The rows stayed at their sites. The server saw {whose}.")
        yield collapsible("All that the server learnt", bullets(told))
    if statement:
        yield tag("p", "The guarantee assumes:")
        yield bullets(statement["assumptions"])
    else:
        sizes = " and sizes" if subject.cluster_sizes is not None else ""
        sizes = (
            ", sizes and profile"
            if subject.size_findings and subject.size_findings.profile
            else sizes
        )
        yield tag(
            "p",
            f"This page holds the clusters' centres{sizes}, with no privacy guarantee: the "
            "centre of a very small cluster is close to its rows.",
        )
    if statement and subject.folder:
        yield from _releases(subject.folder / "privacy.json")


def _releases(path: Path) -> Iterator[Html]:
    spent, count = Counter[str](), Counter[str]()
    for release in read_spending(path)["releases"]:
        purpose = re.sub(r"round \d+", "rounds", release["purpose"])
        spent[purpose] += release["rho"]
        count[purpose] += 1
    if spent:
        total, most = spent.total(), max(spent.values())
        rows = ([name, count[name], share_bar(rho, total, most)] for name, rho in spent.items())
        yield collapsible(
            "What the budget went on", html_table(["Step", "Releases", "Share"], rows)
        )
