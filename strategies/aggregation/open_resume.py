"""Bring the sites of an open run back to the state that they had at a checkpoint.

A site's state follows from its setup and the models that it has taken, so it is sent those again.
"""

from dataclasses import replace
from typing import Any

from flwr.serverapp import Grid

from fedkr.errors import FedkrError, format_list
from fedkr.limits import Sizes
from fedkr.protocol.body import SYNC_MESSAGE
from fedkr.protocol.broadcast import Broadcast
from fedkr.queries.request import Request
from strategies.server.federation import Federation
from strategies.server.message_batch import MessageBatch
from strategies.server.site import CHECKPOINTED_SITE_FIELDS, Site
from strategies.server.transport import exchange


def resume_sites(
    grid: Grid,
    federation: Federation,
    header: dict[str, Any],
    broadcasts: list[Broadcast],
    sizes: Sizes,
) -> None:
    """Check the sites against a checkpoint's header, and send each the models that it had taken."""
    _check_data_unchanged(federation.sites, header)
    sites = [site for site in federation.sites if site.name in header["sites"]]

    # These come first, since a restored site counts as having its setup already.
    setups = {site.name: federation.setup_for(site) for site in sites}
    for site in sites:
        for key, attribute in CHECKPOINTED_SITE_FIELDS.items():
            setattr(site, attribute, header["sites"][site.name][key])

    requests = [Request(0)]  # for the setup alone
    for broadcast in broadcasts:
        requests.append(Request(broadcast.round, broadcast.encoded_in_full, sizes=sizes))

    timeout = federation.settings.timeout
    for request in requests:
        batch = MessageBatch(federation.traffic, request.round, timeout, "resume")
        for site in sites:
            if _had_taken(site, request):
                body = replace(request, setup=setups[site.name]).to_body()
                batch.add(site.node, SYNC_MESSAGE, body)
        batch.handle(exchange(grid, batch.messages, timeout), lambda reply: None)
        for site in sites:
            if site.node in batch.problems:
                site.forget_setup_and_model()


def _had_taken(site: Site, request: Request) -> bool:
    """Say whether a site had the request's model before the stop or, if it has none, the setup."""
    if request.model:
        return request.round in site.answered_rounds
    return site.has_setup or bool(site.answered_rounds)


def _check_data_unchanged(sites: list[Site], header: dict[str, Any]) -> None:
    """Refuse other data, a missing site, or more new sites than the run was waiting for."""
    saved = header["sites"]
    present = {site.name: [site.n_rows, site.hello.digest] for site in sites}
    changed = [name for name in saved if name in present and saved[name]["data"] != present[name]]
    gone = sorted(saved.keys() - present.keys())
    new = sorted(present.keys() - saved.keys())

    if changed:
        problem = f"the data of {format_list(changed)} has changed"
    elif gone:
        problem = f"the data has changed, or {format_list(gone)} is not connected"
    elif len(new) > header["absent"]:
        problem = f"the data has changed: {format_list(new)} was not in the run"
    else:
        return
    raise FedkrError(f"Can't resume: {problem}. Use the run's own data, or start a new run.")
