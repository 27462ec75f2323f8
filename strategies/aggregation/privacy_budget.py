"""The run's privacy budget, as the server keeps it. Each site keeps its own account too."""

from pathlib import Path
from typing import Any

from fedkr.errors import FedkrError
from fedkr.privacy.accounting import epsilon_from_rho, rho_for
from fedkr.privacy.mechanism import GaussianMechanism
from fedkr.privacy.run_spending import read_spending, write_spending
from fedkr.settings import Settings

_MOST_SHARE = 0.99  # of what is left, so that a retry always finds something
_FOR_ROWS = (
    "Two tables are neighbours if one has one more row, as the reader hands it over. "
    "So a row is protected, and not a person with several rows."
)
_FOR_PERSONS = (
    "Two tables are neighbours if one has all the rows of one more person at one site, however "
    "many they are. Each site's column of persons is true.",
    "A person who is at k sites counts as k persons, and has about k times the ε.",
)


class PrivacyBudget:
    """The releases so far. On a resume it reads what earlier tries at the run have spent."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.total_rho = settings, rho_for(settings.epsilon, settings.delta)
        self.path = Path(settings.out).expanduser() / "privacy.json" if settings.out else None
        self.releases: list[dict[str, Any]] = []
        self.simulated, self.n_sites = False, 0
        self.reserved_rho = 0.0  # the ρ that is kept back for after the rounds
        if settings.resume and self.path and self.path.exists():
            record = read_spending(self.path)
            self.releases, self.simulated = record["releases"], record["simulated"]

    @property
    def spent_rho(self) -> float:
        return float(sum(release["rho"] for release in self.releases))

    @property
    def remaining_rho(self) -> float:
        return max(0.0, self.total_rho - self.spent_rho - self.reserved_rho)

    @property
    def spent_epsilon(self) -> float:
        return epsilon_from_rho(self.spent_rho, self.settings.delta)

    def rho_for_share(self, share: float) -> float:
        """The ρ of that share of what is left."""
        if (rho := min(share, _MOST_SHARE) * self.remaining_rho) < 1e-7 * self.total_rho:
            raise FedkrError(
                "Retries have used up the privacy budget. The run folder has the last model."
            )
        return float(rho)

    def charge(self, purpose: str, rho: float, mechanism: GaussianMechanism) -> None:
        """Book a release. It is on disk before it is asked for, so a crash can't make it free."""
        self.releases.append({"purpose": purpose, "rho": rho} | mechanism.description())
        if self.path:
            write_spending(self.path, self.statement(), self.releases)

    def statement(self) -> dict[str, Any]:
        """For the run folder and the model."""
        settings = self.settings
        assumptions = [
            *(_FOR_PERSONS if settings.person else [_FOR_ROWS]),
            f"The sites that side with the server number at most {settings.colluding}.",
            "The bounds, the columns, the sites' names and the settings are public.",
            "The server passes on the sites' keys truly, or the sites pin them or have compared "
            "their fingerprint.",
        ]
        if settings.init:
            assumptions.append(
                "The model of --init is declared public."
                if settings.public_init
                else "The model of --init has a guarantee of its own. For a row in both runs, the "
                "two add up."
            )
        if self.simulated:
            assumptions.append(
                "This is a simulation, and protects nothing: its noise follows from the seed, and "
                "its run folder has the true inertia, rows and label scores."
            )
        return {
            "unit": "person" if settings.person else "row",
            "epsilon": settings.epsilon,
            "delta": settings.delta,
            "epsilon_spent": self.spent_epsilon,
            "rho_spent": self.spent_rho,
            "sites": self.n_sites,
            "colluding": settings.colluding,
            "simulated": self.simulated,
            "assumptions": assumptions,
        }
