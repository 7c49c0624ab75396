"""The simulation models of the paper, with their true quantiles, and its Beijing data."""

from __future__ import annotations

import http.client
import io
import numbers
import os
import urllib.request
import zipfile
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import numpy as np
import platformdirs
from numpy.typing import ArrayLike, NDArray
from scipy import special

from xqcvx.files.output import write_atomic

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["load_beijing", "make_paper_data", "paper_quantile", "paper_tail_index"]

_Model = Literal["a", "b"]
_Floats = NDArray[np.float64]

_BEIJING_URL = "https://archive.ics.uci.edu/static/public/381/beijing+pm2+5+data.zip"
_BEIJING_FILE = "beijing_pm25.csv"
_BEIJING_NUMBERS = ("No", "year", "month", "day", "hour", "pm2.5", "DEWP", "TEMP", "PRES", "Iws", "Is", "Ir")
_BEIJING_ROWS = 43_824
_BEIJING_COMPLETE_ROWS = {2011: 8032, 2012: 8295, 2013: 8678, 2014: 8661}
_TIMEOUT_SECONDS = 30.0
_MAX_DOWNLOAD_BYTES = 50_000_000


def paper_quantile(x: ArrayLike, quantile: ArrayLike, model: _Model = "a") -> _Floats:
    """Give the true conditional quantile of the paper's model (a) or (b).

    Both are Y = f(x) + (1 + x) e / 10 on 0 <= x <= 1, with
    f(x) = sqrt(x (1 - x)) sin(2 pi (1 + c) / (x + c)) and c = 2^(-7/5).
    The error e is Student's t. It has 5 degrees of freedom in (a), and floor(nu(x)) + 1 in (b), where
    1 / nu(x) = (1.1 - 0.5 exp(-64 (x - 0.5)^2)) (0.1 + sin(pi x)).

    Parameters
    ----------
    x : array-like
        Points in [0, 1].
    quantile : array-like
        Levels, which broadcast against `x`.
    model : {"a", "b"}, default "a"
        The paper's model.

    Returns
    -------
    ndarray
        The quantiles.

    Examples
    --------
    >>> from xqcvx import datasets
    >>> datasets.paper_quantile(0.0, [0.9, 0.999]).round(3)
    array([0.148, 0.589])
    """
    points = _unit_interval(x)
    level = np.asarray(quantile, dtype=float)
    if not np.all((level > 0) & (level < 1)):
        raise ValueError("quantile must lie strictly between 0 and 1; write 95% as 0.95.")
    return _response(points, special.stdtrit(_degrees_of_freedom(points, model), level))


def paper_tail_index(x: ArrayLike, model: _Model = "a") -> _Floats:
    """Give the true extreme value index of the paper's model (a) or (b).

    It is 0.2 in model (a). In (b) it is 0.5 on [0.12, 0.88] and falls in steps to 0.1 at both ends.

    Parameters
    ----------
    x : array-like
        Points in [0, 1].
    model : {"a", "b"}, default "a"
        The paper's model.

    Returns
    -------
    ndarray
        One over the degrees of freedom, at each x.

    Examples
    --------
    >>> from xqcvx import datasets
    >>> datasets.paper_tail_index([0.0, 0.5], "b")
    array([0.1, 0.5])
    """
    return 1 / _degrees_of_freedom(_unit_interval(x), model)


def make_paper_data(
    n: int, model: _Model = "a", random_state: int | np.random.Generator | None = None
) -> tuple[_Floats, _Floats]:
    """Draw a sample from a model that `paper_quantile` describes.

    Parameters
    ----------
    n : int
        The number of rows.
    model : {"a", "b"}, default "a"
        The paper's model.
    random_state : int or numpy.random.Generator, optional
        The seed.

    Returns
    -------
    x : ndarray of shape (n,)
        The covariate, uniform on [0, 1].
    y : ndarray of shape (n,)
        The response.

    Examples
    --------
    >>> from xqcvx import datasets
    >>> x, y = datasets.make_paper_data(200, "b", random_state=0)
    >>> x.shape, y.shape
    ((200,), (200,))
    """
    if isinstance(n, bool) or not isinstance(n, numbers.Integral) or n < 1:
        raise ValueError(f"n must be a whole number of at least 1, not {n!r}.")
    generator = np.random.default_rng(random_state)
    x = generator.uniform(size=n)
    return x, _response(x, generator.standard_t(_degrees_of_freedom(x, model)))


def _unit_interval(x: ArrayLike) -> _Floats:
    points = np.asarray(x, dtype=float)
    if not np.all((points >= 0) & (points <= 1)):
        raise ValueError("x must lie in [0, 1], where the paper's models are defined, and hold no NaN.")
    return points


def _response(x: _Floats, error: _Floats) -> _Floats:
    shift = 2 ** (-7 / 5)
    return np.sqrt(x * (1 - x)) * np.sin(2 * np.pi * (1 + shift) / (x + shift)) + (1 + x) / 10 * error


def _degrees_of_freedom(x: _Floats, model: str) -> _Floats:
    if model == "a":
        return np.full_like(x, 5.0)
    if model == "b":
        inverse = (1.1 - 0.5 * np.exp(-64 * (x - 0.5) ** 2)) * (0.1 + np.sin(np.pi * x))
        return np.floor(1 / inverse) + 1
    raise ValueError(f"model must be 'a' or 'b', not {model!r}.")


def load_beijing(
    path: str | os.PathLike[str] | None = None,
    *,
    years: int | Iterable[int] | None = None,
    dropna: bool = True,
) -> pd.DataFrame:
    """Load hourly PM2.5 and weather in Beijing, 2010 to 2014.

    The data are by Song Xi Chen (Liang et al., 2015), data set 381 of the UCI Machine Learning Repository.

    Parameters
    ----------
    path : str or path-like, optional
        The CSV file, UCI's zip file, or a folder that holds beijing_pm25.csv. The default is the folder
        that the environment variable XQCVX_DATA names. If that is not set, the file is downloaded once into
        the user's cache, after a check of its row counts.
    years : int or iterable of int, optional
        The year or years to keep. The paper uses 2011 to 2014.
    dropna : bool, default True
        Drop the rows that lack a value.

    Returns
    -------
    DataFrame
        The original columns and `date`, the local date and hour. `attrs["rows_read"]` counts the rows of
        the chosen years, and `attrs["rows_dropped"]` those of them that `dropna` removed.

    Raises
    ------
    OSError
        If the file is absent or the download fails.
    ValueError
        If the file is not the Beijing data, or lacks one of `years`.

    Examples
    --------
    >>> from xqcvx import datasets
    >>> len(datasets.load_beijing(years=2013))
    8678
    """
    location = path if path is not None else os.environ.get("XQCVX_DATA") or None
    frame = _from_cache() if location is None else _from_disk(Path(location).expanduser())
    if years is not None:
        wanted = list(years) if isinstance(years, Iterable) else [years]
        available = sorted(set(frame["year"].tolist()))
        if not wanted or not set(wanted) <= set(available):
            raise ValueError(f"years must be one or more of {available}, not {years!r}.")
        frame = frame[frame["year"].isin(wanted)]
    rows_read = len(frame)
    frame = (frame.dropna() if dropna else frame).reset_index(drop=True)
    frame.attrs.update(rows_read=rows_read, rows_dropped=rows_read - len(frame))
    return frame


def _from_disk(location: Path) -> pd.DataFrame:
    file = location / _BEIJING_FILE if location.is_dir() else location
    if not file.is_file():
        raise FileNotFoundError(
            f"There is no file {file}. Save the CSV file from {_BEIJING_URL} there, or give no path and "
            "unset XQCVX_DATA to have it downloaded."
        )
    content = file.read_bytes()
    return _parse(_unzip(content, str(file)) if content.startswith(b"PK") else content, str(file))


def _from_cache() -> pd.DataFrame:
    cached = platformdirs.user_cache_path("xqcvx") / _BEIJING_FILE
    if cached.is_file():
        try:
            return _check_counts(_parse(cached.read_bytes(), str(cached)), str(cached))
        except ValueError as error:
            raise ValueError(f"{error} Delete it to have it downloaded again.") from error
    try:
        content = _unzip(_download(), "the download")
        frame = _check_counts(_parse(content, "the download"), "the download")
    except (OSError, http.client.HTTPException, ValueError) as error:
        raise OSError(
            f"Could not get the Beijing data: {str(error).rstrip('.')}. Fetch {_BEIJING_URL} by other means "
            f"and pass its path, or save its CSV file as {_BEIJING_FILE} in the folder that XQCVX_DATA names."
        ) from error
    write_atomic(cached, content)
    return frame


def _download() -> bytes:
    from tqdm.auto import tqdm

    content = bytearray()
    with urllib.request.urlopen(_BEIJING_URL, timeout=_TIMEOUT_SECONDS) as response:
        size = response.length
        with tqdm(desc="Beijing PM2.5", total=size, unit="B", unit_scale=True, disable=None) as bar:
            while chunk := response.read(2**16):
                content += chunk
                bar.update(len(chunk))
                if len(content) > _MAX_DOWNLOAD_BYTES:
                    raise ValueError("the download is far larger than the data set")
    if size is not None and len(content) < size:
        raise ConnectionError(f"the download stopped after {len(content):,} of {size:,} bytes")
    return bytes(content)


def _unzip(content: bytes, origin: str) -> bytes:
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            tables = [
                member
                for member in archive.infolist()
                if member.filename.lower().endswith(".csv") and not member.filename.startswith("__MACOSX")
            ]
            if len(tables) != 1 or tables[0].file_size > _MAX_DOWNLOAD_BYTES:
                raise ValueError(f"{origin} does not hold exactly one CSV file of the expected size.")
            return archive.read(tables[0])
    except (zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{origin} is not a whole zip file.") from error


def _parse(content: bytes, origin: str) -> pd.DataFrame:
    import pandas as pd

    try:
        frame = pd.read_csv(io.BytesIO(content), low_memory=False)
        if absent := [name for name in (*_BEIJING_NUMBERS, "cbwd") if name not in frame]:
            raise ValueError(f"it lacks the columns {', '.join(absent)}")
        for name in _BEIJING_NUMBERS:
            frame[name] = pd.to_numeric(frame[name])
        frame["date"] = pd.to_datetime(frame[["year", "month", "day", "hour"]])
    except ValueError as error:
        reason = str(error).strip().splitlines()[0].rstrip(".")
        raise ValueError(f"{origin} is not the Beijing PM2.5 table: {reason}.") from error
    return frame


def _check_counts(frame: pd.DataFrame, origin: str) -> pd.DataFrame:
    if len(frame) != _BEIJING_ROWS:
        raise ValueError(f"{origin} has {len(frame):,} rows, not {_BEIJING_ROWS:,}.")
    counts = frame.dropna()["year"].value_counts()
    for year, expected in _BEIJING_COMPLETE_ROWS.items():
        if (found := counts.get(year, 0)) != expected:
            raise ValueError(f"{origin} has {found:,} complete rows for {year}, not {expected:,}.")
    return frame
