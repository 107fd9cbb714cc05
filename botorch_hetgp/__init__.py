"""Heteroskedastic Gaussian processes and replication-aware sequential design for BoTorch."""

from botorch_hetgp import datasets, test_functions
from botorch_hetgp.acquisition import constructors
from botorch_hetgp.acquisition.base import Criterion
from botorch_hetgp.acquisition.contour import (
    ContourMCU,
    ContourMEE,
    ContourSUR,
    ContourTMSE,
    exceedance_probability,
)
from botorch_hetgp.acquisition.contour_region import ContourICU, ContourIMSPE
from botorch_hetgp.acquisition.front_knowledge import LogFrontKG
from botorch_hetgp.acquisition.improvement import PlugInLogEI
from botorch_hetgp.acquisition.imspe import IMSPE, integrated_variance, qIMSPE
from botorch_hetgp.acquisition.jackknife import KDSK
from botorch_hetgp.acquisition.knowledge import LogKG
from botorch_hetgp.analysis.comparison import compare_models
from botorch_hetgp.analysis.diagnostics import evaluate, leave_one_out
from botorch_hetgp.analysis.quantiles import quantile
from botorch_hetgp.analysis.run_probability import run_probability
from botorch_hetgp.analysis.sensitivity import sensitivity
from botorch_hetgp.calibration.criterion import CalibrationIMSPE
from botorch_hetgp.calibration.posterior import calibrate
from botorch_hetgp.campaign.campaign import Campaign
from botorch_hetgp.campaign.execution.program import Program
from botorch_hetgp.designs.initial import initial_design
from botorch_hetgp.fitting.entry import fit_hetgp, update_hetgp
from botorch_hetgp.fitting.hyperparameters import Estimate
from botorch_hetgp.models import paths
from botorch_hetgp.models.hetgp import HetGP
from botorch_hetgp.models.homgp import HomGP
from botorch_hetgp.models.likelihood import ReplicatedMLL
from botorch_hetgp.models.multi import MultiHetGP
from botorch_hetgp.models.stochastic_kriging import StochasticKriging
from botorch_hetgp.models.student import HetTP, HomTP
from botorch_hetgp.optim.batch import optimize_batch
from botorch_hetgp.optim.front import pareto_front
from botorch_hetgp.optim.horizons import AdaptHorizon, TargetHorizon, allocate_runs
from botorch_hetgp.optim.lookahead import optimize_lookahead
from botorch_hetgp.optim.proposal import Proposal
from botorch_hetgp.optim.recommendation import recommend
from botorch_hetgp.optim.runners_up import ranking
from botorch_hetgp.report.of_table import write_report
from botorch_hetgp.response.naming import Between
from botorch_hetgp.space.inputs import Choice, Integer, Ordered, Real
from botorch_hetgp.space.named import Space
from botorch_hetgp.space.rules import AtMost, Forbid, Formula, Linear
from botorch_hetgp.storage import load_model, save_model
from botorch_hetgp.tables.writing import write_sheet

# Importing `paths` has registered pathwise sampling with BoTorch.
constructors.register()
del constructors, paths

__all__ = [
    "IMSPE",
    "KDSK",
    "AdaptHorizon",
    "AtMost",
    "Between",
    "CalibrationIMSPE",
    "Campaign",
    "Choice",
    "ContourICU",
    "ContourIMSPE",
    "ContourMCU",
    "ContourMEE",
    "ContourSUR",
    "ContourTMSE",
    "Criterion",
    "Estimate",
    "Forbid",
    "Formula",
    "HetGP",
    "HetTP",
    "HomGP",
    "HomTP",
    "Integer",
    "Linear",
    "LogFrontKG",
    "LogKG",
    "MultiHetGP",
    "Ordered",
    "PlugInLogEI",
    "Program",
    "Proposal",
    "Real",
    "ReplicatedMLL",
    "Space",
    "StochasticKriging",
    "TargetHorizon",
    "allocate_runs",
    "calibrate",
    "compare_models",
    "datasets",
    "evaluate",
    "exceedance_probability",
    "fit_hetgp",
    "initial_design",
    "integrated_variance",
    "leave_one_out",
    "load_model",
    "optimize_batch",
    "optimize_lookahead",
    "pareto_front",
    "qIMSPE",
    "quantile",
    "ranking",
    "recommend",
    "run_probability",
    "save_model",
    "sensitivity",
    "test_functions",
    "update_hetgp",
    "write_report",
    "write_sheet",
]
