"""What all our strategies share: one round of broadcasting a model and reading the replies."""

import math
from abc import abstractmethod
from collections import defaultdict
from collections.abc import Iterable, Iterator
from logging import getLogger
from typing import Any, Generic, TypeVar

import numpy as np
from flwr.app import ArrayRecord, ConfigRecord, Message, MetricRecord
from flwr.serverapp import Grid
from flwr.serverapp.strategy import Strategy

from fedkr.core.model import Array, Model
from fedkr.core.rows import searched_exactly
from fedkr.core.threads import own_threads
from fedkr.errors import FedkrError, listing, note
from fedkr.limits import check_model_fits
from fedkr.protocol import codecs
from fedkr.protocol.body import ROUND, SCORE, Body
from fedkr.protocol.broadcast import Broadcast
from fedkr.protocol.precision import for_broadcast, steadied
from fedkr.protocol.tensors import Tensors
from fedkr.randomness import stream
from fedkr.settings import Settings
from fedkr.storage import Stored
from strategies.budget import first_sizes, guess_sizes, in_bytes
from strategies.mail import Mail, Reply
from strategies.roster import Roster, Site
from strategies.scoreboard import Scoreboard
from strategies.transport import Ledger

Update = TypeVar("Update")


class ClusteringStrategy(Strategy, Generic[Update]):
    """A subclass says how to begin, how to read one reply, and how to combine the replies.

    Flower's own `start` can drive it: pass an empty ArrayRecord, or one array for each set.
    """

    def __init__(self, settings: Settings) -> None:
        self.settings, self.codec = settings, codecs.BY_NAME[settings.codec]
        self.ledger = Ledger()
        self.roster = Roster(settings, self.ledger)
        self.sizes = first_sizes(settings)
        self.broadcast: Broadcast | None = None
        self.scoreboard = Scoreboard(0)
        self.missing: list[str] = []  # the clients that the last round did without
        # All that a subclass keeps from round to round, and so all that a checkpoint holds of it.
        self.memory: dict[str, Array] = {}

    @abstractmethod
    def begin(self, grid: Grid) -> Tensors:
        """The model for round 1."""

    @abstractmethod
    def read(self, body: Body, site: Site) -> Update:
        """Check and decode one reply. Raising BadMessage leaves it out."""

    @abstractmethod
    def combine(self, round: int, updates: Iterator[Update]) -> Tensors:
        """The next model. The updates come in a fixed order, and all must be consumed."""

    @property
    def rounds(self) -> int:
        return self.settings.rounds

    def request(self, round: int) -> Body:
        """What clients need this round besides the model."""
        return {}

    def layout(self, tensors: Tensors) -> tuple[Tensors, list[float], int]:
        """The matrices to send, their rounding steps, and how many hold protocentroids."""
        model, spread = (
            Model.of(tensors, self.settings.aggregator),
            float(self.memory.get("spread", 0)),
        )
        matrices, steps = for_broadcast(spread, model, self.codec.uses_held)
        if self.broadcast and self.codec.uses_held:
            least = map(min, steps, self.broadcast.steps)
            matrices = list(map(steadied, matrices, self.broadcast.decoded, least))
        return matrices, steps, len(matrices)

    def losses(self, round: int) -> tuple[str, ...]:
        return ("inertia",)

    def stored(self) -> Stored | None:
        """The last broadcast, as clients decoded it."""
        return Stored(self.model, self.roster.scaling, self.roster.columns)

    @property
    def exact_search(self) -> bool:
        return searched_exactly(self.sizes, self.settings.aggregator)

    @property
    def sent(self) -> Broadcast:
        if self.broadcast is None:
            raise RuntimeError("No model has been broadcast yet.")
        return self.broadcast

    @property
    def model(self) -> Model:
        """The protocentroids of the last broadcast, as clients decoded them."""
        return Model(self.sent.vectors, self.sizes, self.settings.aggregator)

    def connect(self, grid: Grid) -> None:
        self.roster.connect(grid)
        if in_bytes(self.settings):
            self.sizes = guess_sizes(self.settings, self.roster.rows, self.roster.features)
        check_model_fits(self.sizes, self.roster.rows, self.roster.features)

    def configure_train(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        if not self.roster.sites:
            self.connect(grid)
        online = set(grid.get_node_ids())
        self.roster.admit(grid, online, server_round)
        tensors = [np.atleast_2d(a).astype(np.float64) for a in arrays.to_numpy_ndarrays()]
        tensors = tensors or self.begin(grid)
        old, layout = self.broadcast, self.layout(tensors)
        if old is None:
            self.broadcast = Broadcast(self.codec, server_round, *layout)
        else:
            self.broadcast = old.follow(server_round, *layout)
        self._address(server_round, old, online)
        return self._mail.messages

    def _address(self, round: int, old: Broadcast | None, online: set[int]) -> None:
        sites = [site for site in self.roster.sites if site.rows]
        size = max(1, math.ceil(self.settings.fraction * len(sites) - 1e-9))
        picks = stream(self.settings.seed, "sample", round).permutation(len(sites))[:size]
        self._sample = {sites[at].node for at in picks}
        self._asked = {
            s.node: s for s in sites if s.node in self._sample or self.settings.score == "all"
        }
        self._mail, request = Mail(self.ledger, round, self.settings.timeout), self.request(round)
        if self.sizes != self.settings.sizes:  # clients read the others from the run config
            request["sizes"] = list(self.sizes)
        change = self.sent.change_from(old) if old and self.settings.clients_keep_model else None
        for node, site in self._asked.items():
            extras = request | self.roster.setup_for(site)
            if node not in online:
                self._mail.problems[node] = "is offline"
            elif node not in self._sample:
                self._mail.add(node, SCORE, self.sent.full | extras)
            else:
                follows = change and site.in_step and site.answered[-1] == change["base"]
                self._mail.add(
                    node, ROUND, (change if change and follows else self.sent.full) | extras
                )

    @own_threads()
    def aggregate_train(
        self, server_round: int, replies: Iterable[Message]
    ) -> tuple[ArrayRecord | None, MetricRecord | None]:
        cells = math.prod(self.sizes) if self.sent.sets else 0
        board = self.scoreboard = Scoreboard(cells, self.losses(server_round))

        def parse(reply: Reply) -> list[Update]:
            site = self._asked[reply.node]
            score, sampled = board.read(reply, site), reply.node in self._sample
            update = [self.read(reply.main, site)] if sampled else []
            board.add(score, site)
            if sampled:
                site.prepared = site.in_step = True
                site.answered.append(server_round)
                site.bytes_up += reply.size
            return update

        def updates() -> Iterator[Update]:
            for parsed in self._mail.read(replies, parse):
                yield from parsed
            self.missing = self.settle(
                f"Round {server_round}", self._mail, self._asked, self._sample
            )
            if "inertia" in board.required:
                self.memory["spread"] = np.array(board.total("inertia") / board.rows)

        tensors = self.combine(server_round, updates())
        counts = {"clients": len(self._sample - self._mail.problems.keys()), "rows": board.rows}
        metrics: dict[str, Any] = board.metrics() | counts
        return ArrayRecord(tensors), MetricRecord(metrics)

    def settle(self, when: str, mail: Mail, sites: dict[int, Site], needed: set[int]) -> list[str]:
        """Name the clients that gave no usable reply, and stop if too few did."""
        by_problem = defaultdict(list)
        for node, site in sites.items():
            if node in mail.problems:
                by_problem[mail.problems[node]].append(site.name)
                site.prepared = site.in_step = False  # it may have restarted
        causes = "; ".join(f"{listing(names)} {why}" for why, names in by_problem.items())
        replied = len(needed - mail.problems.keys())
        if replied < max(1, self.settings.quorum * len(needed)):
            raise FedkrError(
                f"{when} lost its quorum: {replied} of {len(needed)} clients replied; {causes}. "
                "Bring them back, or lower --quorum or raise --timeout, and pass --resume."
            )
        if causes:
            note(f"{when} covers only some clients: {causes}.")
        return [name for names in by_problem.values() for name in names]

    def configure_evaluate(
        self, server_round: int, arrays: ArrayRecord, config: ConfigRecord, grid: Grid
    ) -> Iterable[Message]:
        """Clients score a model in the pass that computes their reply, so nothing is sent."""
        return []

    def aggregate_evaluate(
        self, server_round: int, replies: Iterable[Message]
    ) -> MetricRecord | None:
        return None

    def summary(self) -> None:
        about = self.settings
        getLogger("flwr").info("\t%s, %s, codec %s", about.sets, about.aggregator, about.codec)
