"""A circuit as the header and the arrays of a model file, and back. Its variables and families are left to the caller.

Files and pickles hold nothing else of a circuit. So its classes may change, as long as these two functions follow.
"""

from collections.abc import Sequence

from jspn.formats.native_bytes import Arrays, Header, under
from jspn.graph.dag import Graph
from jspn.leaves.base import Family
from jspn.model.circuit import Circuit, LeafSet
from jspn.model.sharing.naming import Naming
from jspn.model.sharing.shared_weights import Layout, SharedWeights
from jspn.variables.variable import Variable

GRAPH_ARRAYS = ("kind", "offsets", "children", "variable")
SHARED_ARRAYS = ("lengths", "is_reader", "factors")


def parts_of(circuit: Circuit) -> tuple[Header, Arrays]:
    header: Header = {"families": [leaves.name for leaves in circuit.leaf_sets]}
    arrays = {name: getattr(circuit.graph, name) for name in GRAPH_ARRAYS} | {"argument": circuit.argument}
    if circuit.naming is not None:
        header |= {"names": circuit.naming.labels, "pairs": circuit.naming.pairs}
        arrays["name"] = circuit.naming.of_node
    if circuit.hard_zeros is not None:
        header["hard_zeros"] = True
        arrays["hard_zeros"] = circuit.hard_zeros
    if circuit.shared is not None:
        layouts = [layout and _layout_as_json(layout) for layout in circuit.shared.layouts]
        header["shared"] = {"names": circuit.shared.labels, "pairs": circuit.shared.pairs, "layouts": layouts}
        arrays |= {f"shared/{name}": getattr(circuit.shared, name) for name in SHARED_ARRAYS}
    for leaves in circuit.leaf_sets:
        arrays |= {f"{leaves.name}/fixed/{key}": array for key, array in leaves.fixed.items()}
        arrays |= {f"{leaves.name}/initial/{key}": array for key, array in leaves.initial.items()}
    return header, arrays


def circuit_of(
    header: Header, arrays: Arrays, variables: tuple[Variable, ...], families: Sequence[type[Family]]
) -> Circuit:
    """The circuit that these parts describe. Nothing is checked."""
    names = header["families"]
    return Circuit(
        graph=Graph(**{name: arrays[name] for name in GRAPH_ARRAYS}),
        argument=arrays["argument"],
        leaf_sets=tuple(leaf_set_of(name, family, arrays) for name, family in zip(names, families, strict=True)),
        variables=variables,
        naming=Naming(tuple(header["names"]), arrays["name"], tuple(header["pairs"])) if "names" in header else None,
        hard_zeros=arrays["hard_zeros"] if header.get("hard_zeros") else None,
        shared=_shared(header["shared"], arrays) if "shared" in header else None,
    )


def leaf_set_of(name: str, family: type[Family], arrays: Arrays) -> LeafSet:
    return LeafSet(family, fixed=under(f"{name}/fixed/", arrays), initial=under(f"{name}/initial/", arrays))


def _shared(fields: Header, arrays: Arrays) -> SharedWeights:
    return SharedWeights(
        labels=tuple(fields["names"]),
        pairs=tuple(fields["pairs"]),
        layouts=tuple(_layout(**own) if own else None for own in fields["layouts"]),
        **{name: arrays[f"shared/{name}"] for name in SHARED_ARRAYS},
    )


def _layout_as_json(layout: Layout) -> Header:
    return {"shape": layout.shape, "is_conditional": layout.is_conditional, "scope": layout.scope}


def _layout(shape: list[int], is_conditional: bool, scope: list[int] | None) -> Layout:
    return Layout(tuple(shape), is_conditional, None if scope is None else tuple(scope))
