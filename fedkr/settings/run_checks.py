"""Refuse the options of a run that are each valid, but don't go together.

The user sees only the first problem, so the order of the checks decides which message that is.
"""

import math
import re

from fedkr import registry
from fedkr.errors import FedkrError, UnprotectableError
from fedkr.limits import MAX_CELLS, parse_budget
from fedkr.settings.privacy import DEFAULT_MIN_CLUSTER_SIZE, MIN_MASKED_SITES
from fedkr.settings.run_options import FederatedOptions

_MAX_PORT = 2**16 - 1


def check_combinations(run: FederatedOptions) -> None:
    """Raise an error for the first of a run's options that another one rules out."""
    _check_size(run)
    if run.resume and (run.overwrite or not run.out):
        raise FedkrError("--resume needs --out with the run's folder, and no --overwrite.")
    if run.is_deep:
        _check_deep_training(run)
    if run.dropout and run.engine != "local":
        raise FedkrError("Only the local engine injects dropouts. Leave out --dropout.")

    # Whether a plug-in starts by trials only the server can tell, since this must not load it.
    if run.strategy in registry.STRATEGY_NAMES and run.strategy not in ("exact", "mixture"):
        check_needs_no_trials(run)
    _check_method_supports_options(run)
    if run.local_k:
        _check_local_k(run, run.local_k)
    if run.ray_address:
        _check_ray_address(run, run.ray_address)

    if run.secure:
        _check_masks_can_protect(run)
        if run.epsilon:
            _check_noise_can_protect(run)


def check_needs_no_trials(run: FederatedOptions) -> None:
    """Refuse the options that need a start by trials, for a strategy that has none."""
    if option := _option_needing_trials(run):
        raise FedkrError(f"{option} needs the strategy exact or mixture, not {run.strategy_name}.")


def _option_needing_trials(run: FederatedOptions) -> str:
    """Name the run's option that needs a start by trials, or return empty text."""
    if option := _option_needing_sums(run):
        return option
    if len(run.size_range) > 1:
        return "A range of --sets"
    return "--stability" if run.fits_several_models else ""


def _option_needing_sums(run: FederatedOptions) -> str:
    """Name the run's option that a product can't have, or return empty text."""
    if run.site_effects:
        return "--site-effects"
    return "--missing keep" if run.keeps_gaps else ""


def _has_budget_in_bytes(run: FederatedOptions) -> bool:
    """Return whether --budget is in bytes. A malformed budget raises its error here."""
    if not run.budget:
        return False
    _, is_in_bytes = parse_budget(run.budget)
    return is_in_bytes


def _check_size(run: FederatedOptions) -> None:
    """Check --sets and --budget."""
    if run.auto_sets and (run.is_deep or run.budget):
        raise FedkrError("--sets auto is not for deep strategies or --budget. Give the sizes.")
    if not run.auto_sets and math.prod(run.sizes) > MAX_CELLS:
        raise FedkrError(
            f"sets {run.sets} is past the limit of 2^62 cells, which a federated run must "
            "number. Use fewer sets, or `fedkr fit`."
        )
    if _has_budget_in_bytes(run) and run.is_deep:
        raise FedkrError("A deep model's bytes are mostly weights. Give --budget in vectors.")


def _check_deep_training(run: FederatedOptions) -> None:
    # Reading the widths raises the error for a malformed --hidden.
    if run.hidden_widths and not 1 <= run.last_pretrain_round < run.rounds:
        raise FedkrError(
            f"{run.strategy} needs at least 2 --rounds, and more than --pretrain-rounds."
        )
    if run.freeze_encoder and run.align_rounds:
        raise FedkrError("--align-rounds trains the encoder. Give it or --freeze-encoder.")


def _check_method_supports_options(run: FederatedOptions) -> None:
    if run.is_deep and (run.describe or run.profile == "on"):
        raise FedkrError("A deep strategy has no profile. Leave out --describe and --profile.")
    if run.init and (run.is_deep or run.strategy in ("fkm", "kfed")):
        raise FedkrError(
            f"{run.strategy} can't keep the cluster numbers of --init. Use --strategy exact."
        )
    if run.init and (run.auto_sets or run.budget or len(run.size_range) > 1):
        raise FedkrError("--init keeps its model's clusters. Leave out --sets and --budget.")

    option = _option_needing_sums(run)
    if option and run.is_product:
        raise FedkrError(f"{option} covers sums only. Use --aggregator sum.")


def _check_local_k(run: FederatedOptions, local_k: int) -> None:
    if not run.is_one_shot:
        raise FedkrError(f"--local-k is not for {run.strategy_name}. Choose kfed, or leave it out.")
    if run.auto_sets or run.budget or len(run.sizes) > 1:
        raise FedkrError(
            "k-FED is plain k-means. With --local-k, give --sets one number, such as 10."
        )
    if local_k > run.sizes[0]:
        raise FedkrError(
            f"--local-k is {local_k}, but a client of k-FED has no more centres than the "
            f"model, which has {run.sets}. Lower it; the authors advise up to the square root."
        )


def _check_ray_address(run: FederatedOptions, address: str) -> None:
    match = re.fullmatch(r"(ray://)?[^/\s]+:(?P<port>[0-9]{1,5})", address)
    if not match or int(match["port"]) > _MAX_PORT:
        raise FedkrError(f"--ray-address is {address!r}. Give the head node's HOST:PORT.")
    if run.engine != "ray":
        raise FedkrError("--ray-address needs --engine ray.")
    if run.device.startswith("cuda:"):
        raise FedkrError("On a cluster, Ray picks each worker's GPU. Give --device cuda.")


def _check_masks_can_protect(run: FederatedOptions) -> None:
    """Refuse what would break the guarantee of masks, with or without noise."""
    flag = run.protection.flag
    if run.fraction < 1:
        raise UnprotectableError(
            f"{flag} can't protect --fraction: totals over changing sites reveal single sites by "
            "their differences. Leave it out."
        )
    if run.clients and run.clients < max(MIN_MASKED_SITES, run.colluding + 1):
        raise UnprotectableError(
            f"{flag} needs at least {MIN_MASKED_SITES} sites, and more than --colluding, since the "
            f"others can subtract their parts from a total. There are {run.clients}."
        )


def _check_noise_can_protect(run: FederatedOptions) -> None:
    """Refuse what would break the guarantee of differential privacy."""
    flag = run.protection.flag
    if run.is_product or (run.aggregator == "product" and run.auto_sets):
        raise UnprotectableError(
            f"{flag} covers sums only: the noise is not calibrated for a product's denominators. "
            "Use --aggregator sum."
        )
    if run.site_effects:
        raise UnprotectableError(
            f"{flag} can't protect --site-effects: one row moves its site's offset, and so every "
            "other row's part. Leave that out."
        )
    if run.holdout:
        raise UnprotectableError(
            f"{flag} can't protect --holdout, since one row changes which others are held out. "
            "Score the model on other rows with fedkr predict."
        )
    if run.min_cluster_size > DEFAULT_MIN_CLUSTER_SIZE:
        raise UnprotectableError(
            f"{flag} takes the place of --min-cluster-size, under which one row could move others "
            "in or out. Leave that out."
        )
    if run.rounds == 1:
        raise UnprotectableError(
            f"{flag} needs at least 2 --rounds, since the last one only scores the model."
        )
    if run.tol:
        raise UnprotectableError(
            f"{flag} shares the budget among the rounds in advance, so it can't stop at --tol. "
            "Leave that out."
        )
    if _has_budget_in_bytes(run):
        raise UnprotectableError(
            f"{flag} can't try models out to fit a --budget of bytes. Give it in vectors."
        )
