"""Run a federation over real machines, with `fedkr serve` and `fedkr join`.

They are Flower's SuperLink and SuperNode, restricted so that only invited sites get in, and so that
a site runs no code of the server's. What both ends share lies here. Read it in this order:

- `invites`: the file that lets a site in, and the server's register of invites.
- `terms`: what a site is told of a run, and which changes it accepts.
- `credentials`: keys and certificates.
- `serve/`: the server's side.
- `join/`: a site's side.
- `flower/`: what both need of Flower's unexported parts.
- `model_transfer`: the finished model, on its way to the sites.
- `environment`: the environment of the processes that fedkr starts.
"""
