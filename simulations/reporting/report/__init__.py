"""Draw the HTML report of a run, a model file or a comparison. docs/report.md describes it.

Begin with `pages.py`, which puts the sections in order. They all draw on two objects:

- `reported_fit.py` reads what is known of a fit, and hides the sizes of small clusters.
- `reported_clusters.py` picks the clusters to show, and works out their centres.

In the order of the page, the sections are `headline.py`, `cluster_descriptions.py` with
`profile.py`, `protocentroids.py`, `size_choice.py`, `cluster_map.py`, `sites.py`, `quality.py`,
`privacy.py` and `traffic.py`. Each yields pieces of HTML, and nothing if it has nothing to say.

`markup.py` makes that HTML, `cluster_table.py` lays out a table with a column for each cluster, and
`reported_variable.py` holds one variable of a profile.

No section may show a count under `min_published`, or a figure that would give one away. "What is
published", in docs/privacy.md, has the rules and their limits.
"""
