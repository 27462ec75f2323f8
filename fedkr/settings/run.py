"""Turn a user's options into the settings of one federated run, completed and checked."""

import json
from dataclasses import dataclass, fields
from typing import Any, Self

from fedkr import registry
from fedkr.errors import FedkrError
from fedkr.limits import format_sets
from fedkr.options import Options
from fedkr.settings.declaring import OptionTrait, option_names_with
from fedkr.settings.deep import AUTOENCODER_DEFAULTS, DEEP_DEFAULTS_BY_STRATEGY
from fedkr.settings.run_checks import check_combinations, check_needs_no_trials
from fedkr.settings.run_options import FederatedOptions


@dataclass(frozen=True, kw_only=True)
class Settings(FederatedOptions):
    """Settings describe a federated run. The fields are the options of `fedkr simulate`.

    >>> Settings(sets=(4, 3), codec="compact").sets
    '4x3'
    """

    def __post_init__(self) -> None:
        # A Python caller may give objects where the options are text.
        if isinstance(self.strategy, type):
            object.__setattr__(self, "strategy", registry.register_class(self.strategy))
        if isinstance(self.strategy_options, dict):
            object.__setattr__(self, "strategy_options", json.dumps(self.strategy_options))
        # No value of a row of length 1 lies outside these bounds.
        if self.epsilon and self.prepare == "unit" and not self.bounds:
            object.__setattr__(self, "bounds", "-1:1")

        super().__post_init__()
        registry.check_name(self.strategy)

        self._fill_in_defaults(DEEP_DEFAULTS_BY_STRATEGY.get(self.strategy, AUTOENCODER_DEFAULTS))
        if len(self.size_range) == 1 and not self.auto_sets:
            object.__setattr__(self, "sets", format_sets(self.sizes))
        check_combinations(self)

    @classmethod
    def make(cls, **values: Any) -> Self:
        """Make the settings from a user's keywords, among which may be a plug-in's own options.

        Those are checked, and kept as JSON in `strategy_options`, so this loads the plug-in.
        """
        if values.get("sets") and values.get("budget"):
            raise FedkrError("--budget chooses the sets. Give it or --sets, not both.")
        if values.get("epsilon") and values.get("rounds") is None:
            values["auto_rounds"] = True

        # Settle the strategy first, since it decides which of the other keywords are its own.
        strategy_only = cls(
            **{name: values[name] for name in ("strategy", "strategy_options") if name in values}
        )
        options_class = strategy_options_class(strategy_only.strategy)
        plug_in_values = strategy_only._decode_strategy_options()
        for declared in fields(options_class):
            if declared.name in values:
                plug_in_values[declared.name] = values.pop(declared.name)

        if plug_in_config := options_class.make(**plug_in_values).to_config():
            values["strategy_options"] = json.dumps(plug_in_config)
        return super().make(**values)

    def parse_strategy_options(self, options_class: type[Options]) -> Options:
        """Return the strategy's own options, as an instance of the class that declares them."""
        return options_class.make(**self._decode_strategy_options())

    def refuse_options_needing_trials(self) -> None:
        """Refuse the options that need a start by trials, for a strategy that has none."""
        check_needs_no_trials(self)

    def _decode_strategy_options(self) -> dict[str, Any]:
        """Return the JSON of --strategy-options as keywords, whose values are not yet checked."""
        try:
            config = json.loads(self.strategy_options or "{}")
            return {key.replace("-", "_"): value for key, value in config.items()}
        except (ValueError, AttributeError, RecursionError):
            raise FedkrError(
                f"--strategy-options is {self.strategy_options!r:.60}. "
                'Give JSON, such as {"step": 0.5}.'
            ) from None


def strategy_options_class(strategy: str) -> type[Options]:
    """Return the class of the options that a plug-in declares.

    This loads the plug-in, so a site calls it only for one that it allows.
    """
    yielding_names = option_names_with(OptionTrait.YIELDS_TO_PLUG_IN, Settings)
    reserved_names = Settings.__dataclass_fields__.keys() - yielding_names
    return registry.declared_options(strategy, reserved_names)
