"""fedkr quantize: the paper's case study in colour quantisation."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from PIL import Image, ImageOps
from sklearn.datasets import load_sample_image

from fedkr import FedkrError, KhatriRaoKMeans
from fedkr.core.model import Array, Model
from fedkr.core.search.devices import make_rows
from fedkr.limits import MAX_ROWS, format_sets, parse_sets
from fedkr.storage.atomic import open_atomically
from simulations.options import QuantizeOptions
from simulations.reporting.formatting import print_table
from simulations.reporting.plots.saving import save_figure


def run(options: dict[str, Any]) -> None:
    image, own = read_image(options.pop("image")), QuantizeOptions(**options)
    sizes, rng = parse_sets(own.sets), np.random.default_rng(own.seed)
    pixels, count = image.reshape(-1, 3), sum(sizes)
    sample = pixels[rng.permutation(len(pixels))[: own.pixels]] / 255
    ours = KhatriRaoKMeans(sizes, own.aggregator, n_init=20, random_state=own.seed).fit(sample)
    plain = KhatriRaoKMeans(count, n_init=20, random_state=own.seed).fit(sample)
    models = {
        f"{count} random colours": Model.from_sets([sample[:count]]),
        f"k-means, {count} colours": Model.from_sets(plain.protocentroids_),
        f"Khatri-Rao, {format_sets(sizes)} {ours.aggregator_}": Model.from_sets(
            ours.protocentroids_, ours.aggregator_
        ),
    }
    rows, panels, table = make_rows(pixels, scale=255.0), {"Original": image}, []
    for name, model in models.items():
        codes = rows.assign(model)
        cells, index = model.used_cells(codes)
        palette = np.rint(255 * model.compose(cells).clip(0, 1)).astype(np.uint8)
        table.append([name, f"{rows.inertia(model, codes):,.0f}"])
        panels[f"{name}: inertia {table[-1][1]}"] = picture = palette[index].reshape(image.shape)
    save_figure(_side_by_side(panels), own.out)
    if own.save:
        with open_atomically(own.save) as file:
            Image.fromarray(picture).save(file, "PNG")
    print_table([f"Codebook of {count} vectors", "Inertia of all pixels, in 0 to 1"], table)
    print(f"Saved {own.out}")


def read_image(name: str) -> Array:
    """RGB bytes, turned upright, with transparent parts on white."""
    try:
        with Image.open(name) as file:
            if file.width * file.height > MAX_ROWS:
                raise FedkrError(f"{name} is past the limit of {MAX_ROWS:,} pixels. Shrink it.")
            image = ImageOps.exif_transpose(file)
            if image.mode.startswith("I"):  # 16-bit grey, which convert would clip
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            white = Image.new("RGBA", image.size, "white")
            return np.asarray(Image.alpha_composite(white, image.convert("RGBA")).convert("RGB"))
    except FileNotFoundError:
        if (sample := name.removesuffix(".jpg")) in ("china", "flower"):
            return load_sample_image(f"{sample}.jpg")
        raise FedkrError(f"There is no file {name}. Give an image, or china or flower.") from None
    except (OSError, SyntaxError, Image.DecompressionBombError) as error:
        raise FedkrError(
            f"{name} is no readable image ({error}). Save it as PNG or JPEG."
        ) from None


def _side_by_side(panels: dict[str, Array]) -> Figure:
    height, width = panels["Original"].shape[:2]
    figure = Figure((9, 0.7 + 9 * min(height / width, 1.5)), layout="constrained")
    for axes, (title, picture) in zip(figure.subplots(2, 2).flat, panels.items(), strict=True):
        axes.imshow(picture)
        axes.set_title(title, fontsize=11)
        axes.set_axis_off()
    return figure
