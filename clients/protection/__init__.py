"""Decide how a site's answer leaves it: in the open, masked, or masked with noise.

Each protection has a guard, which the gate calls. Read `guard` first, for the steps that all take.
Then come `open`, `masked` for --secure, and `noisy`, which builds on that for --epsilon.
The last two keep their keys in a `session`, once the other sites have passed the `roster_checks`.
"""
