"""One round of the grid-box approximation to the max-min ordering."""

from ..jit import Floats, Integers, entry_point


@entry_point
def pick_from_boxes(
    points: Floats,
    box_starts: Integers,
    adjacent: Integers,
    visits: Integers,
    gaps: Floats,
    picked: Integers,
) -> None:
    """Take from each visited box its point furthest from those taken nearby.

    Points are sorted by box. `adjacent` lists a box and those around it, padded with
    -1. A taken point's gap becomes -1.
    """
    for visit in range(len(visits)):
        box = visits[visit]
        best = box_starts[box]
        for point in range(best, box_starts[box + 1]):
            if gaps[point] > gaps[best]:
                best = point
        picked[visit], gaps[best] = best, -1.0
        for other in adjacent[box]:
            if other < 0:
                continue
            for point in range(box_starts[other], box_starts[other + 1]):
                squared = 0.0
                for dimension in range(points.shape[1]):
                    squared += (points[point, dimension] - points[best, dimension]) ** 2
                gaps[point] = min(gaps[point], squared)
