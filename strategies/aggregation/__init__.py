"""Turn a query into its total over the sites: open, masked or noisy.

Start with `base.py`, which has the interface that an algorithm sees. Each protection then has its
own aggregator:

- Open, where the server reads each site's reply: `open.py`, and `open_resume.py`.
- Masked, for --secure. Read these in order to follow one round:
  1. `masked.py` asks the round's query, and hands its total to the algorithm.
  2. `fixed_point_ranges.py` chooses how the real numbers are written as whole ones.
  3. `masked_sum.py` sends the request, and adds up the replies, in which the masks cancel.
  4. `masked_federation.py` gives the sites each other's keys, and deals with those that are lost.
- Noisy, for --epsilon, which builds on the masks: `noisy.py`, and then `privacy_budget.py`,
  `noisy_counts.py` and `noise_planning.py`.

`stand_ins.py` makes up for absent sites, in open and in masked rounds.
"""
