"""Draw the map in docs/terms.md. The argument is the path of colorado_precipitation.csv.gz."""

import sys
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from xqcvx import TailSpline, cyclic, surface


def main() -> None:
    days = pd.read_csv(sys.argv[1], parse_dates=["date"])
    model = TailSpline(0.999, terms=surface("lon", "lat") + cyclic("date", "year"))
    model.fit(days, days["prcp"].rename("daily precipitation (mm)"), groups=days["station"])
    figure = Figure(figsize=(4.6, 7.5), dpi=100, layout="constrained")
    model.plot(figure.add_subplot()).set(xlabel="longitude", ylabel="latitude")
    figure.savefig(Path(__file__).with_suffix(".png"))


if __name__ == "__main__":
    main()
