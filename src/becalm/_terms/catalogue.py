"""The terms that files can name."""

from becalm._terms.dipolar import Dipolar
from becalm._terms.power_law import LeeHuangYang, PowerLaw
from becalm._terms.rabi import Rabi
from becalm._terms.term import Term

BUILT_IN_TERMS: dict[str, type[Term]] = {
    "dipolar": Dipolar,
    "power_law": PowerLaw,
    "lee_huang_yang": LeeHuangYang,
    "rabi": Rabi,
}
