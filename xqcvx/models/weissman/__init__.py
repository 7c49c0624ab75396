"""The paper's ladder of quantile curves, its Hill index, and Weissman's extrapolation."""

from xqcvx.models.weissman.fit import LadderOptions, fit_weissman, pose_ladder
from xqcvx.models.weissman.ladder import Ladder
from xqcvx.models.weissman.model import PooledErrors, WeissmanFit

__all__ = ["Ladder", "LadderOptions", "PooledErrors", "WeissmanFit", "fit_weissman", "pose_ladder"]
