"""This folder holds the server's side of a deployment, `fedkr serve`.

It is one process with two threads: the gateway answers the public port, while the run goes on in
the main thread. They meet in Flower's SuperLink. Read it in this order:

- `server`: one run, from the invites to the last site's copy of the model.
- `invited_sites`: what the server knows of each site, which both threads share.
- `gateway`: who gets in at the public port, and how far.
- `grid`: how the run sends messages, and gets the replies.
- `listener`: the port's socket, which counts each site's bytes.
- `record`: what is kept in the run folder across restarts.
"""
