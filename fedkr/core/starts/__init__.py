"""Finding a good minimum: the paper's seedings, our mixed starts, moves and restarts."""
