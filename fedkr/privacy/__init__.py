"""Masks hide each site's part of a total, and noise hides each row's.

docs/privacy.md states what they guarantee, and docs/private-runs.md how they work. Read the modules
of each group in this order:

- Masks, for `--secure`: `keys` gives neighbours a shared secret, `masks` makes streams of it,
  `masked_integers` adds those to a reply and the replies to a total, and `dither` rounds floats
  for that. `pinned_keys` reads the keys that a site trusts, and `word_counts` pools names.
- Noise, for `--epsilon`: `accounting` relates ε to the cost ρ, `mechanism` calibrates one release,
  `noise` draws for it, and `run_spending` keeps the run's record of its releases.
- A real site's files: `site_state` holds its keys and its caps, `ledger` what it has spent, and
  `site_log` what it was asked. `resamples` draws its bootstrap weights from a secret.
"""
