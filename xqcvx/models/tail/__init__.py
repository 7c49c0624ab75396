"""TailSpline's model: a median, a spread, and generalized Pareto tails above several thresholds."""

from xqcvx.models.tail.checks import fit_notes, refuse_unfit
from xqcvx.models.tail.continuous import Continuous, Half
from xqcvx.models.tail.curves import TailCurves
from xqcvx.models.tail.excesses import ParetoTail
from xqcvx.models.tail.fit import TailMethod
from xqcvx.models.tail.index_test import SingleTail
from xqcvx.models.tail.median_link import MedianLink
from xqcvx.models.tail.model import TailFit
from xqcvx.models.tail.pareto import IndexLink
from xqcvx.models.tail.point_mass import PointMass
from xqcvx.models.tail.problems import pose_curve
from xqcvx.models.tail.structure import candidate_links, choose_structure
from xqcvx.models.tail.thresholds import Threshold
from xqcvx.models.tail.tuning import SearchTuning, TailTuning

__all__ = [
    "Continuous",
    "Half",
    "IndexLink",
    "MedianLink",
    "ParetoTail",
    "PointMass",
    "SearchTuning",
    "SingleTail",
    "TailCurves",
    "TailFit",
    "TailMethod",
    "TailTuning",
    "Threshold",
    "candidate_links",
    "choose_structure",
    "fit_notes",
    "pose_curve",
    "refuse_unfit",
]
