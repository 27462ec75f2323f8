"""A client of federated k-Means, plain or Khatri-Rao."""

from clients.task import Task
from fedkr.protocol.body import Body


class FkmTask(Task):
    def start(self) -> Body:
        return self.summariser.seed_and_step(self.local_sizes, self.settings.aggregator, self.rng())

    def update(self) -> Body:
        return self.summariser.step(self.model, self.codes, held=self.model)
