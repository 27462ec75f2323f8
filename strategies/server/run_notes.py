"""Keep a run's notes in notes.txt, from which its report quotes."""

from fedkr.errors import RunStopped
from fedkr.storage.run_folder import RunFolder

_NOTES_FILE = "notes.txt"
_LEFT_OUT_NOTE = (
    "Earlier notes are left out, since the smallest count that may be shown has changed."
)


class RunNotes:
    """A run's notes are the lines so far, none of them worded for a lower threshold than now.

    A `threshold` is the smallest count that the run's files may show.
    """

    def __init__(self) -> None:
        self.lines: list[str] = []  # changed only in place, since `record_notes` appends to it
        self._last_threshold = 0  # under which they were last written

    def carry_over(self, folder: RunFolder, still_safe: bool) -> None:
        """Put the notes of the run that is resumed first, or else say that they are left out."""
        path = folder.path / _NOTES_FILE
        earlier = path.read_text("utf-8").splitlines() if path.exists() else []
        if earlier and not still_safe:
            earlier = [_LEFT_OUT_NOTE]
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
        """Write the notes, but drop them if a late site has raised the threshold meanwhile."""
        if 0 < self._last_threshold < threshold:
            self.lines[:] = [_LEFT_OUT_NOTE]
        self._last_threshold = threshold
        if folder and self.lines:
            folder.write_text(_NOTES_FILE, "".join(f"{line}\n" for line in self.lines))
