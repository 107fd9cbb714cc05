"""Heteroskedastic Gaussian processes and replication-aware sequential design for BoTorch."""

from botorch_hetgp import datasets
from botorch_hetgp.acquisition.imspe import IMSPE, integrated_variance, qIMSPE
from botorch_hetgp.fit import fit_hetgp, update_hetgp
from botorch_hetgp.mlls.hyperparameters import Estimate
from botorch_hetgp.models.hetgp import HetGP

__all__ = [
    "IMSPE",
    "Estimate",
    "HetGP",
    "datasets",
    "fit_hetgp",
    "integrated_variance",
    "qIMSPE",
    "update_hetgp",
]
