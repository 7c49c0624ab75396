"""MaximaSpline's model: a generalized extreme value distribution whose parameters are splines."""

from xqcvx.models.maxima.checks import fit_notes, refuse_few, refuse_unfit
from xqcvx.models.maxima.fit import Estimate, fit_maxima
from xqcvx.models.maxima.likelihood import Links
from xqcvx.models.maxima.model import MaximaFit
from xqcvx.models.maxima.tuning import MaximaTuning

__all__ = ["Estimate", "Links", "MaximaFit", "MaximaTuning", "fit_maxima", "fit_notes", "refuse_few", "refuse_unfit"]
