"""Patches: the smallest groups of pixels in a region graph, taken as regions that are not split further."""

from jspn.graph.recursion import Recursive, each_of, evaluate
from jspn.graph.size import Size
from jspn.structure.region_graph.regions import Region, all_regions


def with_patches(root: Region) -> Region:
    """The same region graph, in which a region whose only parts are single pixels has their variables itself."""
    done: dict[Region, Region] = {}

    def rewritten(region: Region) -> Recursive[Region, Region]:
        if region.variables or region in done:
            return done.get(region, region)
        if len(region.partitions) == 1 and all(part.variables for part in region.partitions[0]):
            variables = tuple(variable for part in region.partitions[0] for variable in part.variables)
            return done.setdefault(region, Region(variables))
        partitions = []
        for parts in region.partitions:
            partitions.append(tuple((yield from each_of(parts))))
        return done.setdefault(region, Region(partitions=tuple(partitions)))

    return evaluate(rewritten(root), rewritten)


def shape_of(variables: tuple[int, ...]) -> tuple[int, ...]:
    """It is the same for two patches if one is the other, shifted."""
    return tuple(variable - variables[0] for variable in variables)


def size_of_patch_leaves(root: Region, num_values: int) -> Size:
    """For one unit. A table has at most ``num_values`` entries."""
    patches = [region.variables for region in all_regions(root) if region.variables]
    return Size(sum(map(len, patches)), weights=num_values * sum(map(len, set(map(shape_of, patches)))))
