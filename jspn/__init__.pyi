from . import datasets, plot, sklearn
from .algebra.grow import grow
from .algebra.initialize import random_params
from .algebra.mixture import mixture
from .algebra.multiply import multiply
from .algebra.projection import condition, marginalize
from .algebra.prune import prune
from .algebra.untie import untie
from .data.batch import Batch, Soft
from .engine.backends import backend, set_backend
from .engine.statistics import Statistics
from .errors import DataError, FormatError, StructureError
from .files.read_table import read_table
from .formats.export import export
from .formats.load import load
from .formats.native import save
from .formats.uai import read_evidence
from .graph.size import set_memory_limit
from .learning.blurred import blurred
from .learning.fit import fit
from .learning.history import FitResult, History
from .learning.leaves import maximize_leaves
from .learning.objective import mean_gradient, objective
from .learning.optimizer import Optimizer, optimizer, stochastic
from .learning.rule import Info, Rule, make_rule
from .learning.rules.cccp import cccp
from .learning.rules.eg import eg
from .learning.rules.pgd import pgd
from .learning.rules.sma import sma
from .learning.smoothing import choose_smoothing
from .leaves.base import Family
from .leaves.bernoulli import Bernoulli
from .leaves.binomial import Binomial
from .leaves.categorical import Categorical
from .leaves.discrete_logistic import DiscreteLogistic
from .leaves.exponential import Exponential
from .leaves.gamma import Gamma
from .leaves.gaussian import Gaussian
from .leaves.geometric import Geometric
from .leaves.histogram import Histogram
from .leaves.indicator import Indicator
from .leaves.lognormal import LogNormal
from .leaves.poisson import Poisson
from .leaves.uniform import Uniform
from .model.circuit import Circuit
from .model.determinism import is_deterministic
from .model.families import constrain
from .model.nodes import Product, Sum, build, named
from .model.params import Model, Params
from .model.weights import normalize_locally
from .networks.bayesian import bayesian_network
from .networks.markov import markov_network
from .networks.recompilation import eliminate_last
from .planner.sizes import set_sizes
from .queries.conditional import conditional_log_prob
from .queries.counts import expected_counts
from .queries.events import event_log_prob
from .queries.explanation import mpe
from .queries.hidden import hidden_marginals, hidden_states
from .queries.information import Estimate, entropy, kl_divergence, mutual_information
from .queries.intervals import Interval
from .queries.labels import decode, encode
from .queries.likelihood import log_partition, log_prob, log_value
from .queries.marginals import marginals
from .queries.moments import covariance, mean, variance
from .queries.normalization import normalize
from .queries.parameters import get_params, set_params
from .queries.quantiles import quantile
from .queries.sampling import sample
from .search.most_probable import MostProbable, most_probable
from .sequences.automaton import automaton
from .sequences.containing import containing
from .sequences.filter import hmm_filter
from .sequences.guide import hmm_guide
from .sequences.hmm import hmm
from .sequences.logits_processor import logits_processor
from .structure.auto import auto
from .structure.auto.report import Report, Trial
from .structure.chow_liu import chow_liu
from .structure.continuous_mixture import continuous_mixture
from .structure.hclt import hclt
from .structure.id_spn import id_spn
from .structure.learn_spn import learn_spn
from .structure.rat_spn import rat_spn
from .structure.region_graph import region_graph
from .tables.table import Table
from .theory.posynomial import Posynomial, SignomialProgram, posynomial, signomial_program
from .theory.properties import is_complete, is_decomposable
from .theory.surrogate import surrogate
from .theory.trees import InducedTree, cardinality, induced_trees
from .variables.variable import Variable

__version__: str

__all__ = [
    "Batch",
    "Bernoulli",
    "Binomial",
    "Categorical",
    "Circuit",
    "DataError",
    "DiscreteLogistic",
    "Estimate",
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
    "InducedTree",
    "Info",
    "Interval",
    "LogNormal",
    "Model",
    "MostProbable",
    "Optimizer",
    "Params",
    "Poisson",
    "Posynomial",
    "Product",
    "Report",
    "Rule",
    "SignomialProgram",
    "Soft",
    "Statistics",
    "StructureError",
    "Sum",
    "Table",
    "Trial",
    "Uniform",
    "Variable",
    "auto",
    "automaton",
    "backend",
    "bayesian_network",
    "blurred",
    "build",
    "cardinality",
    "cccp",
    "choose_smoothing",
    "chow_liu",
    "condition",
    "conditional_log_prob",
    "constrain",
    "containing",
    "continuous_mixture",
    "covariance",
    "datasets",
    "decode",
    "eg",
    "eliminate_last",
    "encode",
    "entropy",
    "event_log_prob",
    "expected_counts",
    "export",
    "fit",
    "get_params",
    "grow",
    "hclt",
    "hidden_marginals",
    "hidden_states",
    "hmm",
    "hmm_filter",
    "hmm_guide",
    "id_spn",
    "induced_trees",
    "is_complete",
    "is_decomposable",
    "is_deterministic",
    "kl_divergence",
    "learn_spn",
    "load",
    "log_partition",
    "log_prob",
    "log_value",
    "logits_processor",
    "make_rule",
    "marginalize",
    "marginals",
    "markov_network",
    "maximize_leaves",
    "mean",
    "mean_gradient",
    "mixture",
    "most_probable",
    "mpe",
    "multiply",
    "mutual_information",
    "named",
    "normalize",
    "normalize_locally",
    "objective",
    "optimizer",
    "pgd",
    "plot",
    "posynomial",
    "prune",
    "quantile",
    "random_params",
    "rat_spn",
    "read_evidence",
    "read_table",
    "region_graph",
    "sample",
    "save",
    "set_backend",
    "set_memory_limit",
    "set_params",
    "set_sizes",
    "signomial_program",
    "sklearn",
    "sma",
    "stochastic",
    "surrogate",
    "untie",
    "variance",
]
