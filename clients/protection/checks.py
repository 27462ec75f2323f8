"""What a site checks of a masked request. Nothing here looks at a row, so the server may hear."""

from collections.abc import Iterator
from contextlib import contextmanager

from clients.site.shard import Shard
from fedkr.data.agreement import check_columns
from fedkr.errors import FedkrError, Refusal
from fedkr.limits import MAX_FEATURES
from fedkr.protocol.body import BadMessage
from fedkr.protocol.handshake import Setup


@contextmanager
def as_refusal() -> Iterator[None]:
    """For a check of the site's machine."""
    try:
        yield
    except FedkrError as error:
        raise Refusal(f"can't take part. {error}") from None


def check_setup(
    setup: Setup, shard: Shard, prepare: str, has_model: bool, gaps: bool = False
) -> None:
    """The agreed columns must be the site's own, in some order; with `gaps`, among others."""
    if (agreed := setup.schema) is None:
        raise BadMessage("it does not give the agreed columns")
    if agreed.preparation != prepare or agreed.gaps != gaps or agreed.features > MAX_FEATURES:
        raise BadMessage("its columns do not fit the run's settings")
    if not setup.scaling.fits(agreed.features):
        raise BadMessage("its scaling does not fit its columns")
    if (own := shard.columns).width:  # an empty file has none
        try:
            check_columns("", own, "", agreed)
            categorical = shard.categorical_among(agreed)
        except FedkrError:
            raise Refusal("has other columns than those that it is asked about.") from None
        # The levels are agreed on later than the columns, but before any model.
        if (agreed.levels or has_model) and agreed.levels.keys() != categorical:
            raise Refusal("has other categorical columns than those that it is asked about.")
