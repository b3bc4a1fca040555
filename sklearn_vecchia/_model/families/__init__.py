"""A file per response distribution. To add one, write its class and list it here."""

from .base import Family
from .beta import Beta
from .binomial import Binomial
from .gamma import Gamma, PowerGamma
from .hurdle import Hurdle
from .negative_binomial import NegativeBinomial
from .poisson import Poisson
from .student_t import StudentT
from .truncated import TruncatedNegativeBinomial
from .tweedie import Tweedie

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Poisson(),
        NegativeBinomial(),
        Gamma(),
        Tweedie(),
        Binomial(),
        Beta(),
        StudentT(),
    )
}
HURDLES = {
    hurdle.name: hurdle
    for hurdle in (
        Hurdle("hurdle_gamma", FAMILIES["gamma"], "non-negative", "'gamma'"),
        Hurdle(
            "hurdle_negative_binomial",
            TruncatedNegativeBinomial(),
            "a count (for rates, pass the counts, and their effort as exposure)",
            "'negative_binomial' (on y - 1, if zeros are impossible)",
        ),
    )
}
POWER_GAMMA = PowerGamma()  # replaces a hurdle's gamma where the sizes call for it
# All that a field can have, by the names under which they are stored.
FIELD_FAMILIES = FAMILIES | {
    family.name: family
    for family in (POWER_GAMMA, *(hurdle.size for hurdle in HURDLES.values()))
}
