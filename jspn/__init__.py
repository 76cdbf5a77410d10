"""Sum-product networks in JAX: exact inference, and four ways to learn their parameters."""

from jspn import datasets
from jspn.data.batch import Batch
from jspn.data.read_table import read_table
from jspn.data.table import Table
from jspn.data.variables import Variable
from jspn.engine.kernels import Statistics
from jspn.engine.normalize import normalize
from jspn.errors import DataError, FormatError, StructureError
from jspn.formats.export import export
from jspn.formats.load import load
from jspn.formats.native import save
from jspn.learning.cccp import cccp
from jspn.learning.eg import eg
from jspn.learning.fit import fit
from jspn.learning.history import FitResult, History
from jspn.learning.initialize import random_params
from jspn.learning.leaves import constrain, maximize_leaves
from jspn.learning.objective import expected_counts, mean_gradient, objective
from jspn.learning.optimizer import Optimizer, optimizer, stochastic
from jspn.learning.pgd import pgd
from jspn.learning.rule import Info, Rule, make_rule
from jspn.learning.sma import sma
from jspn.leaves.base import Family
from jspn.leaves.bernoulli import Bernoulli
from jspn.leaves.binomial import Binomial
from jspn.leaves.categorical import Categorical
from jspn.leaves.exponential import Exponential
from jspn.leaves.gamma import Gamma
from jspn.leaves.gaussian import Gaussian
from jspn.leaves.geometric import Geometric
from jspn.leaves.histogram import Histogram
from jspn.leaves.indicator import Indicator
from jspn.leaves.lognormal import LogNormal
from jspn.leaves.poisson import Poisson
from jspn.leaves.uniform import Uniform
from jspn.model.circuit import Circuit
from jspn.model.labels import decode, encode
from jspn.model.nodes import Product, Sum, build
from jspn.model.params import Model, Params
from jspn.model.weights import normalize_locally
from jspn.queries.likelihood import log_partition, log_prob, log_value
from jspn.structure.hclt import hclt
from jspn.structure.learn_spn import learn_spn

__version__ = "0.1.0"

__all__ = [
    "Batch",
    "Bernoulli",
    "Binomial",
    "Categorical",
    "Circuit",
    "DataError",
    "Exponential",
    "Family",
    "FitResult",
    "FormatError",
    "Gamma",
    "Gaussian",
    "Geometric",
    "Histogram",
    "History",
    "Indicator",
    "Info",
    "LogNormal",
    "Model",
    "Optimizer",
    "Params",
    "Poisson",
    "Product",
    "Rule",
    "Statistics",
    "StructureError",
    "Sum",
    "Table",
    "Uniform",
    "Variable",
    "build",
    "cccp",
    "constrain",
    "datasets",
    "decode",
    "eg",
    "encode",
    "expected_counts",
    "export",
    "fit",
    "hclt",
    "learn_spn",
    "load",
    "log_partition",
    "log_prob",
    "log_value",
    "make_rule",
    "maximize_leaves",
    "mean_gradient",
    "normalize",
    "normalize_locally",
    "objective",
    "optimizer",
    "pgd",
    "random_params",
    "read_table",
    "save",
    "sma",
    "stochastic",
]
