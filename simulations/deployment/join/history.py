"""Put a site's log and ledger into words for its user."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from fedkr.errors import format_list
from fedkr.privacy.accounting import epsilon_from_rho
from fedkr.privacy.site_state import SiteState
from fedkr.protocol.handshake import printable
from simulations.reporting.formatting import readable_bytes

# One line of a site's log. Its "event" is "terms", "request", "refusal", "roster" or "end".
LogEntry = dict[str, Any]

_PROTECTIONS_WITHOUT_NOISE = {
    "open": "no masks and no noise, so the server saw this site's own statistics",
    "masked": "masks and no noise, so the server saw exact totals over the sites",
}
# A list of columns or of sites is cut after so many names.
_MAX_LISTED_NAMES = 40
# Two entries of terms may differ in these keys, and still be the same terms.
_INCIDENTAL_KEYS = {"time", "previous", "join"}


@dataclass
class LoggedRun:
    """A logged run is the log's entry with a run's `terms`, and the `entries` that came after."""

    terms: LogEntry
    entries: list[LogEntry] = field(default_factory=list)

    @property
    def answers(self) -> list[LogEntry]:
        """Return the entries of the requests that the site has answered."""
        return self._entries_of("request")

    @property
    def is_unprotected(self) -> bool:
        """Say whether anything of the rows has left with no noise.

        Under masks a greeting holds nothing of the rows.
        """
        protection = self.terms.get("protection")
        disclosing = self.answers
        if protection != "open":
            disclosing = [answer for answer in disclosing if answer["kind"] != "greeting"]
        return protection != "noisy" and bool(disclosing)

    def describe(self, state: SiteState) -> Iterator[str]:
        """Yield a few lines that sum up the run."""
        terms = self.terms
        yield f"{terms['time']}  {terms['server']}, run {terms['run'].rpartition(' ')[2]}"
        yield f"  columns     {self._describe_columns()}; {terms['rows']:,} rows"
        yield f"  protection  {self._describe_protection(state)}"
        yield f"  sent        {self._describe_replies()}"

        if reasons := [refusal["reason"] for refusal in self._entries_of("refusal")]:
            yield f"  refused     {len(reasons):,}; the last time, it said: {reasons[-1]}"
        for roster in self._entries_of("roster"):
            yield f"  sites       {format_list(roster['sites'], _MAX_LISTED_NAMES)}"
            yield f"  keys        {roster['fingerprint']}"
            if roster["changed"]:
                changed = format_list(roster["changed"], _MAX_LISTED_NAMES)
                yield f"  new keys    {changed}, unlike in an earlier run"

    def request_rows(self) -> Iterator[list[str]]:
        """Yield a table's row for each request: its time, kind, round, bytes in and out, and ρ."""
        for entry in self._entries_of("request", "refusal"):
            kind = entry.get("kind") or f"refused: {entry['reason']}"
            cost = f"{entry['rho']:.3g}" if entry.get("rho") else "-"
            bytes_in = f"{entry['bytes_in']:,}"
            bytes_out = f"{entry['bytes_out']:,}"
            yield [
                entry["time"],
                printable(kind),
                printable(entry["round"]),
                bytes_in,
                bytes_out,
                cost,
            ]

    def _entries_of(self, *events: str) -> list[LogEntry]:
        return [entry for entry in self.entries if entry.get("event") in events]

    def _describe_columns(self) -> str:
        columns = self.terms["columns"]  # their names, or just their number
        if isinstance(columns, list):
            text = format_list(columns, _MAX_LISTED_NAMES)
        else:
            text = f"{columns:,} without names"
        if self.terms["labels"]:
            text += ", and the label"
        if described := self.terms.get("described"):
            text += f", and for the profile {format_list(described, _MAX_LISTED_NAMES)}"
        return text

    def _describe_protection(self, state: SiteState) -> str:
        terms = self.terms
        if self.is_unprotected:
            return f"{_PROTECTIONS_WITHOUT_NOISE[terms['protection']]}; no privacy guarantee"
        if terms["protection"] in _PROTECTIONS_WITHOUT_NOISE:
            return "none was needed, since nothing of the rows was sent"

        # The ε is from the ledger, which is written before the log. The log serves if that is lost.
        logged_rho = math.fsum(answer.get("rho") or 0 for answer in self.answers)
        spent_rho = max(state.rho_spent(terms["run"]), logged_rho)
        epsilon = epsilon_from_rho(spent_rho, terms["delta"])
        return (
            f"masks and noise; ε = {epsilon:.3g} of {terms['epsilon']:g} spent at "
            f"δ = {terms['delta']:g}, for each {terms.get('unit') or 'row'}"
        )

    def _describe_replies(self) -> str:
        answers = self.answers
        size = readable_bytes(sum(answer["bytes_out"] for answer in answers))
        outcome = ", and got the model" if self._entries_of("end") else ""
        replies = "1 reply" if len(answers) == 1 else f"{len(answers):,} replies"
        return f"{replies} under --strategy {self.terms['strategy']}, {size}{outcome}"


def logged_runs(entries: list[LogEntry]) -> list[LoggedRun]:
    """Group a log's entries into runs, in the order in which those began.

    A run whose terms have changed on the way is listed once for each set of terms.
    """
    runs: list[LoggedRun] = []
    # Two joins can be in one run at once, so each has its own latest terms.
    latest_by_membership: dict[str, LoggedRun] = {}
    for entry in entries:
        membership = f"{entry.get('run')} {entry.get('join')}"
        if entry.get("event") == "terms":
            latest_by_membership[membership] = _find_or_add_run(runs, entry)
        elif membership in latest_by_membership:
            latest_by_membership[membership].entries.append(entry)
        elif same_runs := [run for run in runs if run.terms.get("run") == entry.get("run")]:
            # A later join has only fetched the model.
            same_runs[-1].entries.append(entry)
    return runs


def describe_unprotected_runs(state: SiteState) -> str:
    """Say in words how many of the site's runs had no noise, or return "" if there was none."""
    unprotected = [run for run in logged_runs(state.log.read().entries) if run.is_unprotected]
    if not unprotected:
        return ""
    return "a run" if len(unprotected) == 1 else f"{len(unprotected):,} runs"


def describe_guarantee(name: str, state: SiteState, delta: float) -> str:
    """Say what holds for the rows of the site `name` after all its runs, with ε at this `delta`."""
    if state.has_lost_ledger:
        logged_epsilon = epsilon_from_rho(state.logged_rho(), delta)
        return (
            f"{name}'s log lists releases that its ledger lacks, of ε = {logged_epsilon:.3g} at "
            f"δ = {delta:g} in all. It takes part in no run under --epsilon until ledger.json in "
            f"{state.folder} is restored."
        )

    row_rho = state.rho_spent()
    spending = f"has spent ε = {epsilon_from_rho(row_rho, delta):.3g} at δ = {delta:g}"
    person_rho = state.rho_spent_for_persons()
    if 0 < person_rho < math.inf:
        spending += f" for a row, and ε = {epsilon_from_rho(person_rho, delta):.3g} for a person"
    elif any(booking.person for booking in state.ledger.bookings()):
        spending += " for a row, and has no guarantee left for a person"

    if unprotected := describe_unprotected_runs(state):
        text = f"{name} has taken part in {unprotected} with no privacy guarantee under this name."
        if row_rho:
            text += f" On those under --epsilon alone, it {spending}."
        return text
    if row_rho:
        return f"{name} {spending}, over all its runs under --epsilon."
    return f"{name}'s log has no run that was told anything of its rows."


def _find_or_add_run(runs: list[LoggedRun], terms: LogEntry) -> LoggedRun:
    """Return the first of `runs` with these terms, or else append a new one and return that."""
    compared_keys = terms.keys() - _INCIDENTAL_KEYS
    for run in runs:
        if all(run.terms.get(key) == terms[key] for key in compared_keys):
            return run
    new_run = LoggedRun(terms)
    runs.append(new_run)
    return new_run
