"""The input layers, divided: the kernel has the tables and the Gaussians, and JAX other families and soft cells."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jspn.arrays import AnyArray
from jspn.data.evidence import Evidence
from jspn.engine.distributions import Leaves, family_masses, family_maxima
from jspn.engine.indexing import take, written
from jspn.engine.native.call import Operation, Parameters, Rows, Shapes, gaussians_of, run
from jspn.engine.native.sizes import is_all_native
from jspn.engine.posterior import Posterior
from jspn.engine.results import Maximize
from jspn.engine.statistics import LeafStatistics, Needs
from jspn.engine.xla.family import Parametric
from jspn.engine.xla.inputs import KINDS, Inputs, LeafFlows
from jspn.engine.xla.log_values import LogValues
from jspn.engine.xla.soft import SoftLeaves
from jspn.engine.xla.tiles import Tile
from jspn.leaves.gaussian import Gaussian
from jspn.planner.program import FamilyLayer


class Divided(NamedTuple):
    leaves: Leaves
    parameters: Parameters
    in_jax: Inputs  # with no tables and no Gaussians

    @classmethod
    def of(cls, leaves: Leaves, evidence: Evidence, maximize: Maximize) -> "Divided":
        program, is_maximized = leaves.program, maximize.of_variables(leaves.program.num_variables)
        others = [layer for layer in program.families if layer.family is not Gaussian]
        unobserved = potentials = (
            None if evidence.leaf_potentials is None else jnp.asarray(evidence.leaf_potentials, leaves.dtype)
        )
        if others or (program.families and is_maximized is not None):
            own = leaves.of_families(family_masses)
            if is_maximized is not None:
                own = jnp.where(take(is_maximized, program.leaves.variable), leaves.of_families(family_maxima), own)
            unobserved = own if unobserved is None else own + unobserved

        gaussians = gaussians_of(program)
        p = {} if gaussians is None else leaves.numbers(gaussians)
        parameters = Parameters(
            log_weights=leaves.params.log_weights,
            means=p.get("mean"),
            log_stds=p.get("log_std"),
            code_potentials=jnp.asarray(program.codes.log_potential, leaves.dtype),
            of_leaves=potentials if is_maximized is None else unobserved,
            maximized_variables=is_maximized,
            maximized_sums=None if maximize.sums is False else jnp.atleast_1d(maximize.sums),
        )
        families = [KINDS[type(layer)].of(layer, leaves, unobserved) for layer in others]
        soft = None if program.soft is None else SoftLeaves.of(program.soft, leaves)
        return cls(leaves, parameters, Inputs(leaves, [], families, soft, is_maximized))

    @property
    def first_passed(self) -> int:
        """JAX passes in a factor for the input slots from this one on."""
        if self.in_jax.soft is not None:
            return 0
        return min((self._slots_of(each.layer).start for each in self.in_jax.families), default=self.num_slots)

    @property
    def num_slots(self) -> int:
        return self.leaves.program.num_input_slots

    def rows(self, evidence: Evidence) -> tuple[Rows, Array | float]:
        """The rows for the kernel, and a log-factor of each that was taken out of the passed-in values."""
        dtype, seeds = self.leaves.dtype, evidence.seeds
        is_read = evidence.cells.dtype in (jnp.int8, jnp.int16, jnp.int32, jnp.float32, jnp.float64)
        rows = Rows(
            cells=evidence.cells if is_read else evidence.as_floats(dtype),
            weight=jnp.asarray(evidence.weight, dtype),
            log_factors=None if evidence.log_factors is None else jnp.asarray(evidence.log_factors, dtype),
            is_soft=evidence.is_soft,
            uncounted=evidence.uncounted,
            seeds=None if seeds is None else lax.bitcast_convert_type(seeds, jnp.int32),
            num_filled=evidence.num_filled,
        )
        if is_all_native(self.leaves.program):
            return rows, 0.0
        tile, first = Tile.of(evidence, self.leaves), self.first_passed
        passed = LogValues.of(jnp.zeros_like(tile.weight, shape=(self.num_slots - first, evidence.num_rows)))
        log_factor = jnp.zeros_like(tile.weight)
        for each in self.in_jax.families:
            (values, taken_out), start = each.forward(tile), self._slots_of(each.layer).start - first
            passed = passed.map(lambda whole, part, start=start: written(whole, start, part), values)
            log_factor += taken_out
        if self.in_jax.soft is not None:
            passed = self.in_jax.soft.forward(tile, passed, self.in_jax.is_maximized)
        return rows._replace(passed_scale=passed.scale, passed_rest=passed.rest), log_factor

    def flows_in_jax(self, tile: Tile, of_slots: Array) -> tuple[LeafFlows, Array | None]:
        """As `Inputs.flows`, from those of the last input slots."""
        soft, counts = (None, None) if self.in_jax.soft is None else self.in_jax.soft.backward(tile, of_slots)
        return LeafFlows([], [self._part(of_slots, each.layer) for each in self.in_jax.families], soft), counts

    def posterior(self, tile: Tile, of_slots: Array, soft: Array | None, num_filled: AnyArray | None) -> Posterior:
        layers, own = self.leaves.program.families, {each.layer.name: each for each in self.in_jax.families}
        zeros = jnp.zeros(len(self.leaves.program.leaves.rank), self.leaves.dtype)
        families = [own.get(layer.name) or Parametric.of(layer, self.leaves, zeros) for layer in layers]
        tables = [Tables(self.leaves, num_filled)] * bool(self.leaves.program.tables)
        flows = LeafFlows([of_slots] * len(tables), [self._part(of_slots, layer) for layer in layers], soft)
        return Posterior(self.leaves, tables, families, tile, flows)

    def gaussian_statistics(self, moments: Array, needs: Needs) -> dict[str, LeafStatistics]:
        if (layer := gaussians_of(self.leaves.program)) is None:
            return {}
        (weight, z, square), sharpness = moments, jnp.exp(-self.leaves.numbers(layer)["log_std"])
        gradient = {} if needs == "sums" else {"mean": z * sharpness, "log_std": square - weight}
        sums = {} if needs == "gradient" else {"z": z, "square": jnp.maximum(square, 0)}
        return {layer.name: layer.summed_over_ties(LeafStatistics(gradient, sums, weight))}

    def _slots_of(self, layer: FamilyLayer) -> range:
        """The families have the last input slots."""
        layers = self.leaves.program.families
        start = self.num_slots - sum(
            each.num_groups for each in layers[[each.name for each in layers].index(layer.name) :]
        )
        return range(start, start + layer.num_groups)

    def _part(self, of_slots: Array, layer: FamilyLayer) -> Array:
        start = self._slots_of(layer).start - (self.num_slots - len(of_slots))
        return of_slots[start : start + layer.num_groups]


class Tables(NamedTuple):
    """All tables and indicators, as one input layer of a `Posterior`. Their flows are those of all input slots."""

    leaves: Leaves
    num_filled: AnyArray | None

    def add_average(self, total: Array, flows: Array, of_leaves: Array) -> Array:
        return total + self._mixed((len(total), 1, total.shape[1]), flows, of_leaves.astype(total.dtype))[:, 0]

    def add_distributions(self, total: Array, flows: Array) -> Array:
        return total + self._mixed(total.shape, flows, None)

    def _mixed(self, shape: tuple[int, ...], flows: Array, of_leaves: Array | None) -> Array:
        parameters = Parameters(self.leaves.params.log_weights, of_leaves=of_leaves)
        rows, shapes = Rows(slot_flows=flows, num_filled=self.num_filled), Shapes(shape[-1:], mixtures=shape)
        return run(Operation.MIX, self.leaves.program, parameters, rows, shapes)["mixtures"]
