"""The size of the sums and products that `Layers` will make for a region graph."""

from jspn.graph.size import Size
from jspn.structure.region_graph.regions import Region, all_regions


def size_of_layers(root: Region, num_units: int, is_tucker: bool) -> Size:
    size = Size()
    for region in all_regions(root):
        if len(region.variables) > 1:
            size += Size.of_products(num_units, len(region.variables))
        for parts in region.partitions:
            size += (_of_tucker if is_tucker else _of_cp)(len(parts), num_units, region is root)
        if region is root:
            cases = len(root.partitions) * num_units ** (1 + is_tucker) or num_units
            size += Size.of_sums(1, cases)
        elif len(region.partitions) > 1:
            size += Size.of_sums(num_units, len(region.partitions))
    return size


def _of_cp(num_parts: int, num_units: int, is_root: bool) -> Size:
    return Size.of_sums(num_parts * num_units, num_units) + Size.of_products(num_units, num_parts)


def _of_tucker(num_parts: int, num_units: int, is_root: bool) -> Size:
    """The parts are joined two at a time. The root sums the last pairs itself."""
    joins, pairs = num_parts - 1, num_units**2
    return Size.of_products(joins * pairs, 2) + Size.of_sums((joins - is_root) * num_units, pairs)
