"""A site's log and ledger, as its user reads them."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from fedkr.errors import format_list
from fedkr.privacy.accounting import epsilon_from_rho
from fedkr.privacy.site_state import SiteState
from fedkr.protocol.handshake import printable
from simulations.reporting.formatting import readable_bytes

LogEntry = dict[str, Any]
_PROTECTIONS = {
    "open": "no masks and no noise, so the server saw this site's own statistics",
    "masked": "masks and no noise, so the server saw exact totals over the sites",
}


@dataclass
class LoggedRun:
    terms: LogEntry
    lines: list[LogEntry] = field(default_factory=list)

    @property
    def answers(self) -> list[LogEntry]:
        return [line for line in self.lines if line.get("event") == "request"]

    @property
    def is_unprotected(self) -> bool:
        """Whether anything of the rows has left with no noise. Under masks a greeting has none."""
        protection = self.terms.get("protection")
        told = [own for own in self.answers if protection == "open" or own["kind"] != "greeting"]
        return protection != "noisy" and bool(told)

    def describe(self, state: SiteState) -> Iterator[str]:
        """The run in a few lines. Its ε is from the ledger, which is written before the log."""
        terms, answers = self.terms, self.answers
        ended = any(line.get("event") == "end" for line in self.lines)
        yield f"{terms['time']}  {terms['server']}, run {terms['run'].rpartition(' ')[2]}"
        columns = terms["columns"]
        names = (
            format_list(columns, 40) if isinstance(columns, list) else f"{columns:,} without names"
        )
        labels = ", and the label" if terms["labels"] else ""
        if described := terms.get("described"):
            labels += f", and for the profile {format_list(described, 40)}"
        yield f"  columns     {names}{labels}; {terms['rows']:,} rows"
        if self.is_unprotected:
            protection = f"{_PROTECTIONS[terms['protection']]}; no privacy guarantee"
        elif terms["protection"] in _PROTECTIONS:
            protection = "none was needed, since nothing of the rows was sent"
        else:
            logged = math.fsum(own.get("rho") or 0 for own in answers)  # if the ledger is lost
            spent = epsilon_from_rho(max(state.spent(terms["run"]), logged), terms["delta"])
            protection = (
                f"masks and noise; ε = {spent:.3g} of {terms['epsilon']:g} spent at "
                f"δ = {terms['delta']:g}, for each {terms.get('unit') or 'row'}"
            )
        yield f"  protection  {protection}"
        sent = readable_bytes(sum(own["bytes_out"] for own in answers))
        outcome = ", and got the model" if ended else ""
        replies = "1 reply" if len(answers) == 1 else f"{len(answers):,} replies"
        yield f"  sent        {replies} under --strategy {terms['strategy']}, {sent}{outcome}"
        if refusals := [own["reason"] for own in self.lines if own.get("event") == "refusal"]:
            yield f"  refused     {len(refusals):,}; the last time, it said: {refusals[-1]}"
        for line in (line for line in self.lines if line.get("event") == "roster"):
            yield f"  sites       {format_list(line['sites'], 40)}"
            yield f"  keys        {line['fingerprint']}"
            if line["changed"]:
                yield f"  new keys    {format_list(line['changed'], 40)}, unlike in an earlier run"

    def request_rows(self) -> Iterator[list[str]]:
        for line in (own for own in self.lines if own.get("event") in ("request", "refusal")):
            kind = line.get("kind") or f"refused: {line['reason']}"
            cost = f"{line['rho']:.3g}" if line.get("rho") else "-"
            sizes = f"{line['bytes_in']:,}", f"{line['bytes_out']:,}"
            yield [line["time"], printable(kind), printable(line["round"]), *sizes, cost]


def logged_runs(lines: list[LogEntry]) -> list[LoggedRun]:
    """In order. A run whose terms have changed on the way is listed once for each."""
    runs, latest = list[LoggedRun](), dict[str, LoggedRun]()
    for line in lines:
        visit = f"{line.get('run')} {line.get('join')}"  # two joins can be in one run at once
        if line.get("event") == "terms":
            if not (run := next((own for own in runs if _alike(own.terms, line)), None)):
                runs.append(run := LoggedRun(line))
            latest[visit] = run
        elif visit in latest:
            latest[visit].lines.append(line)
        elif same_run := [own for own in runs if own.terms.get("run") == line.get("run")]:
            same_run[-1].lines.append(line)  # a later join has only fetched the model
    return runs


def describe_unprotected_runs(state: SiteState) -> str:
    """How many runs had no noise, in words. Empty if there was none."""
    count = sum(run.is_unprotected for run in logged_runs(state.log.read().entries))
    return {0: "", 1: "a run"}.get(count, f"{count:,} runs")


def describe_guarantee(name: str, state: SiteState, delta: float) -> str:
    """What holds for the site's rows after all its runs."""
    if state.has_lost_ledger:
        return (
            f"{name}'s log lists releases that its ledger lacks, of ε = "
            f"{epsilon_from_rho(state.logged_rho(), delta):.3g} at δ = {delta:g} in all. It takes part "
            f"in no run under --epsilon until ledger.json in {state.folder} is restored."
        )
    spent = state.spent()
    budget = f"has spent ε = {epsilon_from_rho(spent, delta):.3g} at δ = {delta:g}"
    if 0 < (for_persons := state.rho_spent_for_persons()) < math.inf:
        budget += f" for a row, and ε = {epsilon_from_rho(for_persons, delta):.3g} for a person"
    elif any(own.person for own in state.ledger.bookings()):
        budget += " for a row, and has no guarantee left for a person"
    if which := describe_unprotected_runs(state):
        bare = f"{name} has taken part in {which} with no privacy guarantee under this name"
        return f"{bare}. On those under --epsilon alone, it {budget}." if spent else f"{bare}."
    if spent:
        return f"{name} {budget}, over all its runs under --epsilon."
    return f"{name}'s log has no run that was told anything of its rows."


def _alike(one: LogEntry, other: LogEntry) -> bool:
    return all(one.get(key) == other[key] for key in other.keys() - {"time", "previous", "join"})
