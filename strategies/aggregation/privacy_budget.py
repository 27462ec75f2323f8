"""Keep the run's privacy budget on the server. Each site keeps an account of its own too.

The budget is kept as ρ, the cost in zero-concentrated differential privacy, which adds up over
releases.
"""

from pathlib import Path
from typing import Any

from fedkr.errors import FedkrError
from fedkr.privacy.accounting import epsilon_from_rho, rho_for
from fedkr.privacy.mechanism import GaussianMechanism
from fedkr.privacy.run_spending import read_spending, write_spending
from fedkr.settings import Settings

# A release gets at most this share of what is left, so that a retry always finds something.
_MAX_SHARE_OF_REST = 0.99

# If a release would get less than this share of the whole, the budget counts as used up.
_MIN_SHARE_OF_WHOLE = 1e-7

_ROW_ASSUMPTIONS = (
    "Two tables are neighbours if one has one more row, as the reader hands it over. "
    "So a row is protected, and not a person with several rows.",
)
_PERSON_ASSUMPTIONS = (
    "Two tables are neighbours if one has all the rows of one more person at one site, however "
    "many they are. Each site's column of persons is true.",
    "A person who is at k sites counts as k persons, and has about k times the ε.",
)


class PrivacyBudget:
    """A budget lists the releases so far, and says what is left for further ones.

    On a resume it reads what earlier tries at the run have spent.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.total_rho = rho_for(settings.epsilon, settings.delta)
        self.reserved_rho = 0.0  # kept back for after the rounds
        self.path = Path(settings.out).expanduser() / "privacy.json" if settings.out else None
        self.releases: list[dict[str, Any]] = []  # each one's purpose, ρ and noise
        self.simulated = False  # some site has drawn its noise from the seed
        self.n_sites = 0

        if settings.resume and self.path and self.path.exists():
            spending = read_spending(self.path)
            self.releases = spending["releases"]
            self.simulated = spending["simulated"]

    @property
    def spent_rho(self) -> float:
        """Return the ρ of all the releases so far."""
        return float(sum(release["rho"] for release in self.releases))

    @property
    def remaining_rho(self) -> float:
        """Return the ρ that is neither spent nor kept back."""
        return max(0.0, self.total_rho - self.spent_rho - self.reserved_rho)

    @property
    def spent_epsilon(self) -> float:
        """Return the ε of all the releases so far, at the run's δ."""
        return epsilon_from_rho(self.spent_rho, self.settings.delta)

    def rho_for_share(self, share: float) -> float:
        """Return the ρ of that share of what is left, or raise if that is next to nothing."""
        rho = min(share, _MAX_SHARE_OF_REST) * self.remaining_rho
        if rho < _MIN_SHARE_OF_WHOLE * self.total_rho:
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
        """Return the guarantee and what it rests on, for the run folder and the model."""
        settings = self.settings
        return {
            "unit": "person" if settings.person else "row",
            "epsilon": settings.epsilon,
            "delta": settings.delta,
            "epsilon_spent": self.spent_epsilon,
            "rho_spent": self.spent_rho,
            "sites": self.n_sites,
            "colluding": settings.colluding,
            "simulated": self.simulated,
            "assumptions": self._assumptions(),
        }

    def _assumptions(self) -> list[str]:
        settings = self.settings
        assumptions = [
            *(_PERSON_ASSUMPTIONS if settings.person else _ROW_ASSUMPTIONS),
            f"The sites that side with the server number at most {settings.colluding}.",
            "The bounds, the columns, the sites' names and the settings are public.",
            "The server passes on the sites' keys truly, or the sites pin them or have compared "
            "their fingerprint.",
        ]
        if settings.init and settings.public_init:
            assumptions.append("The model of --init is declared public.")
        elif settings.init:
            assumptions.append(
                "The model of --init has a guarantee of its own. For a row in both runs, the "
                "two add up."
            )
        if self.simulated:
            assumptions.append(
                "This is a simulation, and protects nothing: its noise follows from the seed, and "
                "its run folder has the true inertia, rows and label scores."
            )
        return assumptions
