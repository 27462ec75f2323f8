"""Declare the options for privacy: those of a run, and those that a site demands."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any

from fedkr.errors import FedkrError
from fedkr.options import Options
from fedkr.settings.declaring import OptionTrait, demand_option, privacy_option

# The fewest rows of a mean that a site sends. A mean of one row would be that row.
DEFAULT_MIN_CLUSTER_SIZE = 2
# The fewest sites under masks. Of two, each could subtract its own part from the total.
MIN_MASKED_SITES = 3
ROW_LEVEL_PRIVACY_NOTE = (
    "--epsilon protects each row, and not a person: a writer or group with k rows has only about "
    "k times the ε, and a far larger δ. To protect persons, pass --person COLUMN."
)
# The δ of a run and of a site's caps. Lower protects more, and needs more noise for the same ε.
_DEFAULT_DELTA = 1e-6


class Protection(StrEnum):
    """A protection says how the sites' replies reach the server. Noisy ones are masked too."""

    OPEN = "open"
    MASKED = "masked"
    NOISY = "noisy"

    @property
    def flag(self) -> str:
        """Return the flag that asks for masks or for noise, to name it in a message."""
        return "--epsilon" if self is Protection.NOISY else "--secure"


@dataclass(frozen=True, kw_only=True)
class PrivacySettings(Options):
    """These options set up the masks of --secure, and the noise of --epsilon."""

    secure: bool = privacy_option(False, "mask every reply, so that the server learns only totals")
    epsilon: float | None = privacy_option(
        None,
        "differential privacy for each row, or each --person, at this ε; implies --secure",
        kind=float,
        low=0.001,
        high=1_000_000,
    )
    delta: float = privacy_option(_DEFAULT_DELTA, "the δ of --epsilon", low=1e-30, high=0.1)
    bounds: str | None = privacy_option(
        None,
        "for --epsilon: LOW:HIGH for every column, or a table of column, low, high and levels",
        kind=str,
        traits=OptionTrait.MAY_CHANGE_ON_RESUME,
    )
    colluding: int = privacy_option(
        1, "how many sites may side with the server", low=0, high=100_000
    )
    allow_missing: bool = privacy_option(
        False,
        "with --secure, go on without a site that is missing. Without --epsilon, the totals with "
        "and without it then reveal that site's own statistics",
        traits=OptionTrait.MAY_CHANGE_ON_RESUME,
    )
    noise: str = privacy_option(
        "auto",
        "auto lets simulated sites draw noise from the seed and report the true inertia; with "
        "secure they act as real sites do",
        choices=("auto", "secure"),
        traits=OptionTrait.SIMULATION_ONLY,
    )
    public_init: bool = privacy_option(
        False,
        "with --epsilon, declare that the model of --init is made from no private row",
        traits=OptionTrait.STUDY_ONLY | OptionTrait.YIELDS_TO_PLUG_IN,
    )

    def __post_init__(self) -> None:
        # A Python caller may give (low, high), which would otherwise be joined with a comma.
        bounds: Any = self.bounds
        if isinstance(bounds, tuple | list):
            object.__setattr__(self, "bounds", ":".join(map(str, bounds)))
        super().__post_init__()
        if self.epsilon:
            object.__setattr__(self, "secure", True)

        if self.epsilon and not self.bounds:
            raise FedkrError(
                "--epsilon needs --bounds, since reading them from the data would leak. Give "
                "LOW:HIGH, such as 0:255, or a table with the columns column, low and high. "
                "`fedkr inspect --write-bounds` writes one to fill in."
            )
        if not self.epsilon and (
            self.bounds or self.delta != _DEFAULT_DELTA or self.noise != "auto"
        ):
            raise FedkrError(
                "--bounds, --delta and --noise protect nothing without --epsilon. Give it too."
            )
        if not self.secure and (self.allow_missing or self.colluding != 1):
            raise FedkrError("--allow-missing and --colluding are for --secure. Give it too.")

    @property
    def protection(self) -> Protection:
        """Return how the run's replies are protected."""
        if self.epsilon:
            return Protection.NOISY
        return Protection.MASKED if self.secure else Protection.OPEN


@dataclass(frozen=True, kw_only=True)
class SiteDemands(Options):
    """A site makes these demands of a run, in its own node config. No run can lower them."""

    require_secure: bool = demand_option(False, "refuse a run that is not --secure")
    max_epsilon: float | None = demand_option(
        None, "refuse to pass this ε for a row, over all runs together", kind=float, low=0.001
    )
    max_person_epsilon: float | None = demand_option(
        None,
        "the same for a person; any run that protects only rows is refused",
        kind=float,
        low=0.001,
    )
    max_delta: float = demand_option(
        _DEFAULT_DELTA, "the δ at which those caps hold", low=1e-30, high=0.1
    )
    min_colluding: int = demand_option(0, "refuse a run with a lower --colluding", low=0)
    pinned_keys: str | None = demand_option(
        None, "a file with every site's name and key; any other roster is refused", kind=str
    )
    accept_missing: bool = demand_option(False, "despite those demands, accept --allow-missing")
    state_dir: str | None = demand_option(
        None, "the folder of this site's key and spent budget", kind=str
    )

    @property
    def has_epsilon_cap(self) -> bool:
        """Return whether the site limits the ε that is spent, for a row or for a person."""
        return bool(self.max_epsilon or self.max_person_epsilon)

    @property
    def needs_masks(self) -> bool:
        """Return whether the site makes any demand that an open run can't meet."""
        return bool(
            self.require_secure or self.has_epsilon_cap or self.pinned_keys or self.min_colluding
        )
