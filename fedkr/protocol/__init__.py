"""Define the wire: all that passes between the server and a site, and how it is written.

Whatever reads from the wire trusts nothing, and raises `BadMessage` for what makes no sense.
Read the files in this order:

1. `body`: a message's content, which is a flat dict of scalars, lists and bytes.
2. `messages`: how a dataclass declares a message. `fedkr.queries.request.Request` is one.
3. `handshake` and `roster`: the messages before round 1. `faults`: why a reply may be missing.
4. `matrices`, `codecs` and `precision`: vectors as bytes, and how coarsely they may be rounded.
5. `broadcast`: the model on its way to the sites. `named_arrays`: further arrays, either way.
6. `residuals`, `pieces` and `local_summary`: the short forms of open replies.
7. `serialising` and `flower_internals`: Flower's messages as bytes, for the engines.
"""
