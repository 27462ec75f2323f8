"""The run's privacy budget, as the server keeps it. Each site keeps its own account too."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from fedkr.errors import FedkrError
from fedkr.privacy.accounting import epsilon_of, rho_for
from fedkr.privacy.mechanism import Mechanism
from fedkr.privacy.spending import read_spending, write_spending
from fedkr.settings import Settings

_MOST_SHARE = 0.99  # of what is left, so that a retry always finds something


class Budget:
    def __init__(self, settings: Settings) -> None:
        assert settings.epsilon is not None
        self.settings, self.total = settings, rho_for(settings.epsilon, settings.delta)
        self.path = Path(settings.out).expanduser() / "privacy.json" if settings.out else None
        self.releases: list[dict[str, Any]] = []
        self.simulated, self.sites = False, 0

    @property
    def spent(self) -> float:
        return float(sum(release["rho"] for release in self.releases))

    @property
    def left(self) -> float:
        return max(0.0, self.total - self.spent)

    @property
    def epsilon(self) -> float:
        return epsilon_of(self.spent, self.settings.delta)

    def charge(self, purpose: str, rho: float, mechanism: Callable[[float], Mechanism]) -> float:
        """It is on disk before the question is sent, so a crash can't make a release free."""
        rho = min(rho, _MOST_SHARE * self.left)
        if rho < 1e-7 * self.total:
            raise FedkrError(
                "Retries have used up the privacy budget. The run folder has the last model."
            )
        self.releases.append({"purpose": purpose, "rho": rho} | mechanism(rho).description())
        if self.path:
            write_spending(self.path, self.statement(), self.releases)
        return rho

    def load(self) -> None:
        """What an earlier try at this run has spent."""
        if self.path and self.path.exists():
            record = read_spending(self.path)
            self.releases, self.simulated = record["releases"], record["simulated"]

    def statement(self) -> dict[str, Any]:
        """For the run folder and the model."""
        settings = self.settings
        assumptions = [
            "Two tables are neighbours if one has one more row, as the reader hands it over. "
            "So a row is protected, and not a person with several rows.",
            f"The sites that side with the server number at most {settings.colluding}.",
            "The bounds, the columns, the sites' names and the settings are public.",
            "The server passes on the sites' keys truly, or the sites pin them or have compared "
            "their fingerprint.",
        ]
        if self.simulated:
            assumptions.append(
                "This is a simulation, and protects nothing: its noise follows from the seed, and "
                "its run folder has the true inertia, rows and label scores."
            )
        return {
            "epsilon": settings.epsilon,
            "delta": settings.delta,
            "epsilon_spent": self.epsilon,
            "rho_spent": self.spent,
            "sites": self.sites,
            "colluding": settings.colluding,
            "simulated": self.simulated,
            "assumptions": assumptions,
        }
