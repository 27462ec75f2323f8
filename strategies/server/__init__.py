"""Run a strategy on the server: the loop, the sites, the messages, and the run folder.

Read the files in this order:

1. `loop.py` drives a whole run, and calls on all the rest.
2. `site.py` and `federation.py` say who takes part, and what they have agreed on. `sampling.py`
   picks the sites of a round, and `column_checks.py` compares their columns.
3. `message_batch.py` and `transport.py` make one trip to the sites, and `scores.py` adds up what
   they say of the model's fit.
4. `state.py`, `checkpoint.py`, `checkpoint_upgrades.py` and `start_log.py` let a run resume.
5. After the last round, `fit_diagnostics.py` warns of a doubtful result, and `study.py` or
   `noisy_study.py` describes the clusters.
6. `run_writer.py` and `run_notes.py` write the run folder.

How a query becomes a total is in `strategies.aggregation`.
"""
