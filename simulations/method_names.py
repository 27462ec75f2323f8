"""Name the methods of a comparison, and give their titles for tables and figures.

A method's name may end in a comma and the settings that set it apart from another of its kind, as
"kfed, local-k 3" does.
"""

# The built-in methods that --methods takes.
METHOD_TITLES = {
    "fkm": "FkM",
    "exact": "Exact k-means",
    "kr-fkm": "Khatri-Rao-FkM",
    "kr-two": "Exact Khatri-Rao, two sets",
    "kr-many": "Exact Khatri-Rao, more sets",
    "kr-auto": "Exact, --sets auto",
    "kfed": "One-shot weighted k-means",  # with --local-k it is k-FED
    "dkm": "DKM",
    "idec": "IDEC",
    "kr-dkm": "Khatri-Rao DKM",
    "kr-idec": "Khatri-Rao IDEC",
    "neighbours": "Neighbours",
    "kr-neighbours": "Khatri-Rao neighbours",
    "mixture": "Gaussian mixture",
    "pooled": "Pooled k-means",
    "kr-pooled": "Pooled Khatri-Rao",
    "alone": "Each site alone",
}

EACH_SITE_ALONE = "alone"
# The methods that are no federation.
REFERENCE_METHODS = ("pooled", "kr-pooled", EACH_SITE_ALONE)
# The default of --methods under --secure.
MASKED_METHODS = ("exact", "kr-two", "kr-many", "kr-auto")
# The start that fedkr gives a plug-in, as a method of its own. No class can have such a name.
GIVEN_START = "given start"

_ALL_TITLES = METHOD_TITLES | {"fuzzy": "Fuzzy c-means", GIVEN_START: "fedkr's start"}
_K_FED_PREFIX = "kfed, local-k "


def base_method(method: str) -> str:
    """Return a method's name without the settings that follow its comma."""
    return method.partition(", ")[0]


def k_fed_method_name(local_k: int) -> str:
    """Return the name of `kfed` under that --local-k, which makes it the published k-FED."""
    return f"{_K_FED_PREFIX}{local_k}"


def method_title(method: str) -> str:
    """Return what tables and figures call a method."""
    if method.startswith(_K_FED_PREFIX):
        return f"k-FED{method.removeprefix('kfed')}"
    base = base_method(method)
    return _ALL_TITLES.get(base, base) + method.removeprefix(base)
