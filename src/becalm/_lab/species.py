"""Bosonic isotopes that have been condensed, by any usual spelling."""

import re
import unicodedata

from becalm._errors import InputError, unknown_name

# Atomic masses in daltons, from the Atomic Mass Evaluation of 2020.
_ELEMENTS = {
    ("H", "hydrogen"): {1: 1.00782503},
    ("He", "helium"): {4: 4.00260325},
    ("Li", "lithium"): {7: 7.01600343},
    ("Na", "sodium"): {23: 22.98976928},
    ("K", "potassium"): {39: 38.96370649, 41: 40.96182526},
    ("Ca", "calcium"): {40: 39.96259085},
    ("Cr", "chromium"): {52: 51.9405047},
    ("Rb", "rubidium"): {85: 84.91178974, 87: 86.90918053},
    ("Sr", "strontium"): {84: 83.913419, 86: 85.9092607, 88: 87.9056123},
    ("Cs", "caesium", "cesium"): {133: 132.90545196},
    ("Eu", "europium"): {151: 150.919857},
    ("Dy", "dysprosium"): {160: 159.925204, 162: 161.926805, 164: 163.929181},
    ("Er", "erbium"): {166: 165.930301, 168: 167.932378, 170: 169.935472},
    ("Tm", "thulium"): {169: 168.934219},
    ("Yb", "ytterbium"): {168: 167.933891, 170: 169.934767, 174: 173.938868, 176: 175.942575},
}
_FERMIONS = {"he3", "li6", "k40", "cr53", "sr87", "dy161", "dy163", "er167", "yb171", "yb173"}


def mass_of(species: str) -> float:
    """In daltons, for a spelling such as Rb87, 87Rb, rb-87, ⁸⁷Rb or rubidium 87."""
    text = unicodedata.normalize("NFKC", species).casefold()
    words, numbers = re.findall("[a-z]+", text), re.findall("[0-9]{1,3}", text)
    known = [f"{names[0]}{number}" for names, isotopes in _ELEMENTS.items() for number in isotopes]
    for names, isotopes in _ELEMENTS.items():
        if len(words) != 1 or len(numbers) > 1 or words[0] not in map(str.casefold, names):
            continue
        if not numbers and len(isotopes) == 1:
            return next(iter(isotopes.values()))
        if numbers and int(numbers[0]) in isotopes:
            return isotopes[int(numbers[0])]
        if f"{names[0].casefold()}{''.join(numbers)}" in _FERMIONS:
            raise InputError(
                f"species {species!r} is a fermion, which does not condense. For molecules of it, "
                "give their mass in daltons."
            )
    raise unknown_name("species", species, [*known, "a mass in daltons"])
