"""Why a site gave no usable reply. The server acts on the code, and only shows the text."""

from enum import IntEnum

from fedkr.protocol.body import BadMessage
from fedkr.protocol.flower_internals import ErrorCode


class Fault(IntEnum):
    """The code of a Flower `Error`. Ours start at 100, clear of Flower's own."""

    FAILED = ErrorCode.CLIENT_APP_RAISED_EXCEPTION  # or declined; asking again would not help
    SILENT = ErrorCode.NODE_UNAVAILABLE
    NO_KEYS = 100
    UNCONFIRMED = 101
    PLUG_IN = 102  # a strategy's own code has raised an error

    @classmethod
    def from_code(cls, code: int) -> "Fault":
        # The SuperLink answers with these for a node that is frozen past the time to live.
        if code in (ErrorCode.MESSAGE_UNAVAILABLE, ErrorCode.REPLY_MESSAGE_UNAVAILABLE):
            return cls.SILENT
        return cls(code) if code in list(cls) else cls.FAILED


class CodedFault(BadMessage):
    """A site can't answer yet, and the server can do something about it."""

    def __init__(self, fault: Fault, reason: str) -> None:
        super().__init__(reason)
        self.fault = fault
