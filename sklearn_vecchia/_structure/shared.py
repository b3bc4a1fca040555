"""The structure that one field chose, for another with the same sites and kernel."""

from dataclasses import replace
from typing import NamedTuple

from .._compiled.jit import Integers
from .approximation import Approximation
from .steps import Structure


class SharedStructure(NamedTuple):
    """What a fit would otherwise build, before and after its refinement."""

    first: Structure
    refined: Approximation

    def renumbered(self, new_sites: Integers) -> "SharedStructure":
        """Give site i the number ``new_sites[i]``.

        Neighbours and groups are by position, so their arrays are not even copied.
        """

        def moved(structure: Structure) -> Structure:
            order = new_sites[structure.order]
            return Structure(order, structure.neighbors, structure.groups)

        first = moved(self.first)
        is_first = self.refined.structure is self.first
        refined = replace(
            self.refined,
            structure=first if is_first else moved(self.refined.structure),
            inducing_sites=new_sites[self.refined.inducing_sites],
        )
        return SharedStructure(first, refined)
