"""A study finds, from totals alone, how many clusters there are, how stable, and who is in them.

It also decides what is published; docs/privacy.md has the rules. Throughout, `min_published` is the
smallest count that may be shown, and a "size" is one value of --sets. Read in this order:

- `runner` leads a whole study.
- `separation` and `stability` measure each size.
- `site_checks` asks whether the clusters are just the sites, and `map_plane` places them on a map.
- `profile`, `profile_statistics` and `quartiles` collect the profile's exact figures.
- `suppression` and `rounding` hold the rules of publishing, which `published_profile` applies.
- `noisy_profile` makes the profile under --epsilon.
- `verdicts` puts the results into words, and `tables` into the run folder's tables.
- `model_for_sites` keeps the model that the sites get from giving hidden figures away.
"""
