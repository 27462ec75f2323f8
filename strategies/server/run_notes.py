"""The notes that a run keeps in notes.txt, from which its report quotes."""

from fedkr.errors import RunStopped
from fedkr.storage.run_folder import RunFolder

_FILE = "notes.txt"
_LEFT_OUT = "Earlier notes are left out, since the smallest count that may be shown has changed."


class RunNotes:
    """A run's notes so far, none of which was worded for a lower threshold than the present one.

    A `threshold` is the smallest count that the run's files may show.
    """

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._threshold = 0  # under which they were last written

    def carry_over(self, folder: RunFolder, still_safe: bool) -> None:
        """Put the notes of the run that is resumed first, or else say that they are left out."""
        path = folder.path / _FILE
        earlier = path.read_text("utf-8").splitlines() if path.exists() else []
        if earlier and not still_safe:
            earlier = [_LEFT_OUT]
        new = [line for line in self.lines if line not in earlier]
        self.lines[:] = earlier + new

    def add_stop(self, error: BaseException, threshold: int) -> None:
        """Say why the run stopped. Under a threshold, nothing that a site said is quoted."""
        cause = type(error).__name__
        if threshold == 1:
            cause = str(error) or cause
        elif isinstance(error, RunStopped):
            cause = error.shared
        self.lines.append(f"Stopped: {cause}")

    def write(self, folder: RunFolder | None, threshold: int) -> None:
        """Write the notes, unless a late site has raised the threshold since the last time."""
        if 0 < self._threshold < threshold:
            self.lines[:] = [_LEFT_OUT]
        self._threshold = threshold
        if folder and self.lines:
            folder.write_text(_FILE, "".join(f"{line}\n" for line in self.lines))
