"""Draw the README's picture, from the fit in its example."""

from pathlib import Path

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from xqcvx import TailSpline, datasets

LEVEL, BLUE = 0.999, "#1b6ca8"


def main() -> None:
    x, y = datasets.make_paper_data(2000, random_state=0)
    grid = np.linspace(x.min(), x.max(), 400)
    band = TailSpline(LEVEL).fit(x, y).band(grid)

    figure = Figure(figsize=(8, 3), dpi=130, layout="constrained")
    ax = figure.subplots()
    ax.plot(grid, band.estimate, color=BLUE, linewidth=2, label=f"fitted {LEVEL} quantile")
    ax.fill_between(grid, band.lower, band.upper, color=BLUE, alpha=0.18, linewidth=0, label="its 95% band")
    ax.plot(grid, datasets.paper_quantile(grid, LEVEL), "--", color="#c8501e", label=f"true {LEVEL} quantile")
    ax.scatter(x, y, s=7, color="0.4", alpha=0.5, linewidths=0, label=f"{len(x):,} simulated rows")
    ax.set(xlabel="x", ylabel="y", xlim=(0, 1))
    ax.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=4, frameon=False, scatterpoints=3, markerscale=1.5)

    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    picture = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE).save(Path(__file__).with_suffix(".png"), optimize=True)


if __name__ == "__main__":
    main()
