"""A client of federated k-Means, plain or Khatri-Rao."""

from clients.summarise import seed_and_step, step_and_summarise
from clients.task import Task
from fedkr.protocol.body import Body


class FkmTask(Task):
    def start(self) -> Body:
        return seed_and_step(self, self.rows)

    def update(self) -> Body:
        return step_and_summarise(self, self.rows, self.model, self.codes, held=self.model)
