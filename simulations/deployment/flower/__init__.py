"""This folder holds all that a deployment needs of Flower's unexported parts.

It is tested with Flower 1.42. Read it in this order:

- `superlink`: Flower's SuperLink, inside the server's process.
- `supernode`: Flower's SuperNode, which calls the installed ClientApp.
- `signatures`: how a request shows who has sent it.
- `parcels`: a whole round trip in one request.
- `base_grid`: what all of fedkr's Grids share.
"""
