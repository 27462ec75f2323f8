"""Say why a site gave no usable reply. The server acts on the code, and only shows the text."""

from enum import IntEnum

from fedkr.protocol.body import BadMessage
from fedkr.protocol.flower_internals import ErrorCode


class Fault(IntEnum):
    """A fault is the code of a Flower `Error`. Ours start at 100, clear of Flower's own."""

    # The site has failed or declined, and asking again would not help.
    FAILED = ErrorCode.CLIENT_APP_RAISED_EXCEPTION
    # No reply has come.
    SILENT = ErrorCode.NODE_UNAVAILABLE
    # The site has restarted and lost the keys for its masks, so it needs a new greeting.
    NO_KEYS = 100
    # The site waits for its user to confirm the sites' keys.
    UNCONFIRMED = 101
    # A strategy's own code has raised an error.
    PLUG_IN = 102

    @classmethod
    def from_code(cls, code: int) -> "Fault":
        """Return the fault that an error's code stands for. An unknown code means FAILED."""
        # The SuperLink answers with these for a node that is frozen past the time to live.
        if code in (ErrorCode.MESSAGE_UNAVAILABLE, ErrorCode.REPLY_MESSAGE_UNAVAILABLE):
            return cls.SILENT
        return cls(code) if code in list(cls) else cls.FAILED


class CodedFault(BadMessage):
    """A site can't answer yet, and the server can do something about it."""

    def __init__(self, fault: Fault, reason: str) -> None:
        super().__init__(reason)
        self.fault = fault
