"""Other solvers of the same quantile problem. Each returns its seconds and coefficients, or None if absent."""

import shutil
import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import cvxpy as cp
import numpy as np
from scipy import sparse
from sklearn.linear_model import QuantileRegressor

Result = tuple[float, np.ndarray] | None

_R_SCRIPT = """
if (!suppressMessages(require(quantreg, quietly = TRUE))) quit(status = 3)
given <- commandArgs(TRUE)
y <- readBin("y", "double", file.size("y") / 8)
Z <- matrix(readBin("Z", "double", file.size("Z") / 8), nrow = length(y), byrow = TRUE)
if (given[1] == "rq.fit.sfn") Z <- as.matrix.csr(Z)
seconds <- Inf
for (attempt in 1:5) {
  started <- Sys.time()
  fit <- get(given[1])(Z, y, tau = as.numeric(given[2]))
  seconds <- min(seconds, as.numeric(Sys.time() - started, units = "secs"))
}
writeBin(c(seconds, as.numeric(fit$coefficients)), "result")
"""


def plain_cvxpy(design: sparse.csr_array, y: np.ndarray, level: float, root: np.ndarray | None = None) -> Result:
    """A fresh problem with the penalty |root b|^2, solved by Clarabel at its defaults."""
    started, b = time.perf_counter(), cp.Variable(design.shape[1])
    residuals = y - design @ b
    objective = cp.sum(cp.abs(residuals) / 2 + (level - 0.5) * residuals)
    cp.Problem(cp.Minimize(objective if root is None else objective + cp.sum_squares(root @ b))).solve(cp.CLARABEL)
    return time.perf_counter() - started, b.value


def quantreg(function: str, design: sparse.csr_array, y: np.ndarray, level: float) -> Result:
    """Only R's call is timed; its matrix is built beforehand."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        y.tofile(folder / "y")
        design.toarray().tofile(folder / "Z")
        (folder / "fit.R").write_text(_R_SCRIPT)
        run = subprocess.run(["Rscript", "fit.R", function, str(level)], cwd=folder, capture_output=True)
        if run.returncode == 3:
            return None
        run.check_returncode()
        result = np.fromfile(folder / "result")
    return result[0], result[1:]


def scikit_learn(design: sparse.csr_array, y: np.ndarray, level: float) -> Result:
    started = time.perf_counter()
    model = QuantileRegressor(quantile=level, alpha=0, fit_intercept=False, solver="highs-ipm")
    model.fit(sparse.csc_matrix(design), y)
    return time.perf_counter() - started, model.coef_


def statsmodels(design: sparse.csr_array, y: np.ndarray, level: float) -> Result:
    try:
        from statsmodels.regression.quantile_regression import QuantReg
    except ImportError:
        return None
    dense, started = design.toarray(), time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # it may stop at its iteration limit, which the excess objective shows
        coefficients = QuantReg(y, dense).fit(level).params
    return time.perf_counter() - started, coefficients
