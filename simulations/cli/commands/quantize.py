"""`fedkr quantize` reduces an image's colours, as in the paper's case study."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageOps
from sklearn.datasets import load_sample_image

from fedkr import FedkrError, KhatriRaoKMeans
from fedkr.core.model import Array, Model
from fedkr.core.search.devices import make_rows
from fedkr.limits import MAX_ROWS, Sizes, format_sets, parse_sets
from fedkr.storage.atomic import open_atomically
from simulations.options import QuantizeOptions
from simulations.reporting.formatting import print_table
from simulations.reporting.plots.saving import save_figure

# The restarts of each fit, as many as in the paper's experiments.
_N_INIT = 20


def run(arguments: dict[str, Any]) -> None:
    """Draw the image beside its versions under three codebooks, and print their inertia."""
    image = read_image(arguments.pop("image"))
    options = QuantizeOptions(**arguments)
    sizes = parse_sets(options.sets)
    pixels = image.reshape(-1, 3)
    codebooks = _fit_codebooks(pixels, sizes, options)

    rows = make_rows(pixels, scale=255.0)
    panels = {"Original": image}
    table_rows = []
    for name, model in codebooks.items():
        codes = rows.assign(model)
        used_codes, palette_indices = model.used_cells(codes)
        palette = np.rint(255 * model.compose(used_codes).clip(0, 1)).astype(np.uint8)
        inertia = f"{rows.inertia(model, codes):,.0f}"
        table_rows.append([name, inertia])
        panels[f"{name}: inertia {inertia}"] = palette[palette_indices].reshape(image.shape)

    save_figure(_side_by_side(panels), options.out)
    if options.save:
        khatri_rao_picture = list(panels.values())[-1]
        with open_atomically(options.save) as file:
            Image.fromarray(khatri_rao_picture).save(file, "PNG")
    header = [f"Codebook of {sum(sizes)} vectors", "Inertia of all pixels, in 0 to 1"]
    print_table(header, table_rows)
    print(f"Saved {options.out}")


def read_image(name: str) -> Array:
    """Read an image file, or one of scikit-learn's samples, as RGB bytes.

    The result has shape (height, width, 3). It is turned upright, with transparent parts on white.
    """
    try:
        with Image.open(name) as file:
            if file.width * file.height > MAX_ROWS:
                raise FedkrError(f"{name} is past the limit of {MAX_ROWS:,} pixels. Shrink it.")
            image = ImageOps.exif_transpose(file)
            if image.mode.startswith("I"):  # 16-bit grey, which convert would clip
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            white = Image.new("RGBA", image.size, "white")
            on_white = Image.alpha_composite(white, image.convert("RGBA"))
            return np.asarray(on_white.convert("RGB"))
    except FileNotFoundError:
        if (sample := name.removesuffix(".jpg")) in ("china", "flower"):
            return load_sample_image(f"{sample}.jpg")
        raise FedkrError(f"There is no file {name}. Give an image, or china or flower.") from None
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise FedkrError(
            f"{name} is no readable image ({error}). Save it as PNG or JPEG."
        ) from None


def _fit_codebooks(pixels: Array, sizes: Sizes, options: QuantizeOptions) -> dict[str, Model]:
    """Return a random, a k-means and a Khatri-Rao codebook of as many vectors, by their titles.

    `pixels` holds bytes, and has shape (n_pixels, 3). The codebooks' colours run from 0 to 1.
    """
    seed = options.seed
    n_vectors = sum(sizes)
    shuffled = np.random.default_rng(seed).permutation(len(pixels))
    sample = pixels[shuffled[: options.pixels]] / 255

    khatri_rao = KhatriRaoKMeans(sizes, options.aggregator, n_init=_N_INIT, random_state=seed)
    khatri_rao.fit(sample)
    k_means = KhatriRaoKMeans(n_vectors, n_init=_N_INIT, random_state=seed).fit(sample)

    aggregator = khatri_rao.aggregator_
    khatri_rao_title = f"Khatri-Rao, {format_sets(sizes)} {aggregator}"
    return {
        f"{n_vectors} random colours": Model.from_sets([sample[:n_vectors]]),
        f"k-means, {n_vectors} colours": Model.from_sets(k_means.protocentroids_),
        khatri_rao_title: Model.from_sets(khatri_rao.protocentroids_, aggregator),
    }


def _side_by_side(panels: dict[str, Array]) -> Figure:
    """Draw four pictures, by their titles, in a grid of two by two."""
    height, width = panels["Original"].shape[:2]
    aspect = min(height / width, 1.5)
    figure = Figure((9, 0.7 + 9 * aspect), layout="constrained")
    for axes, (title, picture) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        axes.imshow(picture)
        axes.set_title(title, fontsize=11)
        axes.set_axis_off()
    return figure
