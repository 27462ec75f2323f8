"""What a site makes of one request."""

from dataclasses import dataclass, field

from fedkr.protocol.body import Body


@dataclass(frozen=True)
class Answer:
    asked: str  # the kind of request, for the site's log
    main: Body
    score: Body = field(default_factory=dict)  # what exists only to score the run
    rho: float = 0.0  # what it cost
