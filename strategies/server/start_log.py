"""Log what a long start has learnt so far, so that a resume need not ask the sites again.

A start is a function of the seed and of the sites' answers. So it is simply run anew, and gets
the answers from here for as long as it asks what it asked before.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fedkr.core.model import Array
from fedkr.protocol.named_arrays import Arrays

_QUESTION_KEY = "question"

# Two questions are the same within this relative difference. Masks blur the last digits of the
# scaling, and so of all that follows from it.
_QUESTION_TOLERANCE = 1e-6


@dataclass
class StartLog:
    """A log has an entry for each question: the numbers that mark it, and the answer's arrays."""

    entries: list[Arrays] = field(default_factory=list)
    on_change: Callable[[], None] = lambda: None  # called after each new entry
    _next_index: int = 0

    def answer(self, question: Array, ask: Callable[[], Arrays]) -> Arrays:
        """Return the logged answer, if this is the next question in the log.

        Otherwise `ask` gets it, and it takes the place of the rest of the log.
        """
        if not self._is_next(question):
            new_entry = ask() | {_QUESTION_KEY: question}
            self.entries[self._next_index :] = [new_entry]
            self.on_change()
        entry = self.entries[self._next_index]
        self._next_index += 1
        return {name: array for name, array in entry.items() if name != _QUESTION_KEY}

    def arrays(self) -> Arrays:
        """Return the log as arrays for a file, with each entry's number before their names."""
        arrays: Arrays = {}
        for number, entry in enumerate(self.entries):
            arrays |= {f"{number}.{name}": array for name, array in entry.items()}
        return arrays

    def restore(self, arrays: Arrays) -> None:
        """Take back the entries from what the method `arrays` gave."""
        by_number: dict[int, Arrays] = {}
        for key, array in arrays.items():
            number, _, name = key.partition(".")
            by_number.setdefault(int(number), {})[name] = array
        self.entries = [by_number[number] for number in sorted(by_number)]

    def _is_next(self, question: Array) -> bool:
        if self._next_index >= len(self.entries):
            return False
        logged = self.entries[self._next_index][_QUESTION_KEY]
        if logged.shape != question.shape:
            return False
        return np.allclose(logged, question, rtol=_QUESTION_TOLERANCE, atol=0)
