"""Hold what belongs to a site itself: its rows, its demands and invitation, its memory and log.

Read `shard` first, which is a site's table with its own terms. `node` makes one on Flower's own
engines: it holds the run to the site's `demands`, and reads the file through `cached_table`.
`memory` has what a site keeps between messages, and `request_log` writes down what it was asked.
"""
