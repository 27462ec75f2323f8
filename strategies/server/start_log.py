"""What a long start has learnt so far, so that a resume need not ask the sites again.

A start is a function of the seed and of the sites' answers. So it is simply run anew, and gets
the answers from here for as long as it asks what it asked before.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fedkr.core.model import Array
from fedkr.protocol.named_arrays import Arrays

_QUESTION = "question"
_ALIKE = 1e-6  # masks blur the last digits of the scaling, and so of all that follows from it


@dataclass
class StartLog:
    """Each entry has the numbers that mark its question, and the arrays of the answer."""

    entries: list[Arrays] = field(default_factory=list)
    on_change: Callable[[], None] = lambda: None
    _next: int = 0

    def answer(self, question: Array, ask: Callable[[], Arrays]) -> Arrays:
        """The logged answer, if this is the next question in the log. Otherwise it is asked."""
        if not self._is_next(question):
            found = ask()
            self.entries[self._next :] = [found | {_QUESTION: question}]
            self.on_change()
        entry = self.entries[self._next]
        self._next += 1
        return {name: array for name, array in entry.items() if name != _QUESTION}

    def arrays(self) -> Arrays:
        """For a file."""
        return {
            f"{number}.{name}": array
            for number, entry in enumerate(self.entries)
            for name, array in entry.items()
        }

    def restore(self, arrays: Arrays) -> None:
        """Take back what `arrays` gave."""
        by_number: dict[int, Arrays] = {}
        for key, array in arrays.items():
            number, _, name = key.partition(".")
            by_number.setdefault(int(number), {})[name] = array
        self.entries = [by_number[number] for number in sorted(by_number)]

    def _is_next(self, question: Array) -> bool:
        if self._next >= len(self.entries):
            return False
        logged = self.entries[self._next][_QUESTION]
        return logged.shape == question.shape and np.allclose(logged, question, _ALIKE, 0)
