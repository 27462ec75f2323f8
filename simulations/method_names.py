"""TODO37"""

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
GIVEN_START = "given start"  # a plug-in's; no class has such a name
_TITLES = METHOD_TITLES | {"fuzzy": "Fuzzy c-means", GIVEN_START: "fedkr's start"}
_PUBLISHED_K_FED = "kfed, local-k "
EACH_SITE_ALONE = "alone"
REFERENCE_METHODS = ("pooled", "kr-pooled", EACH_SITE_ALONE)  # the methods that are no federation
MASKED_METHODS = ("exact", "kr-two", "kr-many", "kr-auto")  # the default under --secure


def base_method(method: str) -> str:
    """Without the settings, after a comma, that set it apart from another of its kind."""
    return method.partition(", ")[0]


def k_fed_method_name(local_k: int) -> str:
    """The method that `kfed` is under that --local-k."""
    return f"{_PUBLISHED_K_FED}{local_k}"


def method_title(method: str) -> str:
    """What tables and figures call a method."""
    if method.startswith(_PUBLISHED_K_FED):
        return f"k-FED{method.removeprefix('kfed')}"
    family = base_method(method)
    return _TITLES.get(family, family) + method.removeprefix(family)
