from ..report import run_studies
from .divergence import divergence, higher_dimensions, rivals, scattered
from .estimation import efficiency, jason3
from .structure import table_1, timing

run_studies(
    [
        table_1,
        divergence,
        rivals,
        efficiency,
        higher_dimensions,
        scattered,
        jason3,
        timing,
    ]
)
