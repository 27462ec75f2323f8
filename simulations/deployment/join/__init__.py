"""This folder holds a site's side of a deployment, `fedkr join`.

`join` checks the site's file and the run's terms, and then starts a worker process, in which the
site's node answers the server. Read it in this order:

- `site`: the steps of taking part, from the invite to the model.
- `checks`: what must hold at a site before it agrees to a run.
- `offered_columns`: which of the site's columns a run may use.
- `consent`: what the site's user is told before it connects.
- `server_connection` and `proxies`: the calls that `join` itself makes to the server.
- `worker`: the node's process.
- `key_check` and `progress`: what the user sees while the node works.
- `last_run`: how a site knows a run that goes on.
- `history`: the site's past runs in words, for `fedkr site`.
"""
