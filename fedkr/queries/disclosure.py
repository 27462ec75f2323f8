"""List every kind of figure that can leave a site.

A query names those that it discloses, and the gate refuses it unless the site permits them all.
`join`'s screen, the report and the table in docs/privacy.md are made from the same words.
"""

from enum import Enum


class Disclosure(Enum):
    """A disclosure is one kind of figure that can leave a site, in the words that users read.

    `when` names the runs that call for it, and `template` says what leaves. The template's
    placeholders are filled in from a site's `Permissions`, which also hold the rule behind `when`.
    As in docs/privacy.md, `m` is the minimum size, and `v` that for a variance.
    """

    def __init__(self, when: str, template: str) -> None:
        self.when = when
        self.template = template

    OPEN_GREETING = (
        "without masks",
        "{site}'s name, its columns and their units, its minimum size, whether it gives a "
        "profile, its number of rows, and their hash",
    )
    READERS_NOTES = (
        "without masks",
        "the reader's notes on gaps, ids and codes like -999, and how many others it has",
    )
    MASKED_GREETING = (
        "with masks",
        "{site}'s name, columns, minimum size and public keys, whether it gives a profile, and its "
        "time to answer",
    )
    ROW_COUNT = (
        "with masks",
        "the number of rows and their hashes{scope}",
    )
    MOMENTS = (
        "with `--scale standard`, gaps, site effects, a mixture, a network, or trial models",
        "each column's count, mean and variance{scope}",
    )
    PEAK = (
        "with `--scale max`",
        "the largest magnitude{among}",
    )
    LEVELS = (
        "with categorical columns",
        "the levels that have {m} or more rows at {site}, and their counts{scope}",
    )
    TRIAL_SUMS = (
        "with `--missing keep`, site effects, a mixture, a range of sizes, or `--stability`",
        "for many trial models too: how many rows of each cluster have a value in each column, "
        "also for each two protocentroids, their mean, the fit, and the number of outliers{scope}",
    )
    OFFSETS = (
        "with `--site-effects`",
        "the squared length of the offset, but not the offset; the clusters' entropy, and their "
        "rows unless one holds 90% of a site's; and means of centred rows{scope}",
    )
    MIXTURE_SUMS = (
        "with a mixture",
        "the log-likelihood, and each cluster's weight and {parameters}{dominance}{scope}",
    )
    OWN_METHOD = (
        "with a network, `fuzzy` or a plug-in",
        "{learnt}{scope}",
    )
    OBJECTIVE = (
        "with `fuzzy` or a plug-in",
        "the method's own objective, if it has one{scope}",
    )
    MEANS = (
        "always",
        "{stage}means of {m} or more rows, their counts and their inertia{scope}",
    )
    USAGE = (
        "with `--score inertia`",
        "how many rows use each protocentroid, or each two, even if just one{scope}",
    )
    CLUSTER_SIZES = (
        "with any other `--score`, or without masks",
        "how many rows each cluster has, even if just one{scope}",
    )
    INERTIA = (
        "always",
        "the inertia of all the rows, and the number and inertia of those in too small a cluster "
        "or far from all others, even if just one{scope}",
    )
    HELD_OUT = (
        "with `--holdout`",
        "the number and the inertia of the rows that are held out{scope}",
    )
    CLASSES = (
        "with a label, unless `--score` is `inertia`",
        "the classes, and the rows of each class in each cluster{scope}",
    )
    SEPARATION = (
        "with a range of sizes, `--stability` or a profile",
        "for each size: each cluster's rows, and of {m} or more their mean, inertia and mean "
        "distance; each column's inertia; and the rows' silhouettes{scope}",
    )
    RESAMPLES = (
        "with `--stability`",
        "trial models' sums on {resamples} resamples, which a real site draws in secret, and how "
        "many rows each two clusters share in them, even if just one{scope}",
    )
    SITE_CHECKS = (
        "with a profile",
        "how much of each cluster is from one site; each cluster's spread on a map; and each "
        "column's gaps, mean and variance, within the sites and between them{scope}",
    )
    PROFILE = (
        "with a profile",
        "for a profile of {columns}, in each of up to {clusters} clusters that has {m} or more "
        "rows at a site: the gaps and each level's rows, even if just one; and of {v} or more "
        "numbers their mean, their variance and, for the quartiles, how many lie under values that "
        "the server picks, which can show single values. Levels and classes with {m} or more "
        "rows go by their names, and a rarer one is counted if the server knows or guesses its "
        "name{scope}",
    )
    NOISY_TOTALS = (
        "with `--epsilon`, in place of all that is summed above",
        "noisy totals over all the sites, with ε = {epsilon} and δ = {delta} for each {unit}, if "
        "at most {colluding} of the sites side with the server and the sites' keys are their own",
    )
    NOISY_PROFILE = (
        "with `--epsilon` and a profile",
        "among those, perhaps a profile: each cluster's gaps, levels, means and variances in the "
        "clustered columns, and in the label and the described columns where the bounds declare "
        "them. Every site gets it; --refuse-profile declines it",
    )


Disclosures = frozenset[Disclosure]


def disclosure_set(*disclosures: Disclosure) -> Disclosures:
    """Collect disclosures into the set that a query gives as its `discloses`."""
    return frozenset(disclosures)
