"""The unit of length in STEP and IGES files. gmsh turns both into millimetres, whatever they are drawn in."""

import re

from ...support.errors import MeshquadError, listing, warn

CAD_WITH_UNITS = ("step", "iges")

# The millimetres in each unit: by the user's word, by STEP's prefix to the metre or its name, and by IGES's flag.
_MILLIMETRES = {"m": 1000.0, "cm": 10.0, "mm": 1.0, "um": 1e-3, "in": 25.4, "ft": 304.8}
_STEP_UNITS = {"$": 1000.0, ".KILO.": 1e6, ".DECI.": 100.0, ".CENTI.": 10.0, ".MILLI.": 1.0, ".MICRO.": 1e-3}
_STEP_UNITS |= {"INCH": 25.4, "FOOT": 304.8, "METRE": 1000.0, "CENTIMETRE": 10.0, "MILLIMETRE": 1.0}
_IGES_UNITS = {"1": 25.4, "2": 1.0, "4": 304.8, "6": 1000.0, "7": 1e6, "8": 0.0254, "9": 1e-3, "10": 10.0}
_IGES_HEAD = 100_000  # characters in which the global section is looked for
_UNCERTAINTY = re.compile(
    r"UNCERTAINTY_MEASURE_WITH_UNIT\s*\(\s*\w*LENGTH_MEASURE\s*"
    r"\(\s*\+?(\d+\.?\d*(?:[Ee][-+]?\d+)?)\s*\)\s*,\s*#(\d+)"
)


def scale_from_millimetres(text: str, format: str, unit: str | None, name: str) -> float:
    """Give the factor that turns millimetres into `unit`, or without one, into the file's own unit."""
    if unit is not None:
        key = str(unit).strip().lower()
        if key not in _MILLIMETRES:
            raise MeshquadError(f"unit must be one of {listing(_MILLIMETRES)}, not {unit!r}.")
        return 1 / _MILLIMETRES[key]
    found = _used_step_units(text) if format == "step" else _iges_units(text)
    if len(found) > 1 or None in found:
        warn(f"{name} has several units of length, or a rare one, so its mesh is in millimetres. Choose with unit.")
        return 1.0
    return 1 / (next(iter(found), None) or 1.0)


def step_tolerance(text: str) -> float:
    """Give the greatest distance, in millimetres, within which a STEP file takes two points to be one."""
    units = _step_units(text)
    return max((float(value) * (units.get(unit) or 1) for value, unit in _UNCERTAINTY.findall(text)), default=0.0)


def _used_step_units(text: str) -> set[float | None]:
    """Find the units that the shapes use. A file in inches also defines the millimetre, to say what an inch is."""
    contexts = " ".join(re.findall(r"GLOBAL_UNIT_ASSIGNED_CONTEXT\s*\(([^)]*)", text))
    used = set(re.findall(r"#(\d+)", contexts))
    return {length for number, length in _step_units(text).items() if number in used}


def _step_units(text: str) -> dict[str, float | None]:
    """Find each unit of length by its record's number, in millimetres, with None for an unknown one."""
    found = {}
    for match in re.finditer(r"\bLENGTH_UNIT\s*\(", text):
        start = text.rfind(";", 0, match.start()) + 1
        end = text.find(";", match.end())
        record = "".join(text[start:end].split()).upper()
        word = re.search(r"(?:BASED_UNIT\('|SI_UNIT\()([^,']*)", record)
        if number := re.search(r"#(\d+)=", record):
            found[number[1]] = _STEP_UNITS.get(word[1].replace("METER", "METRE")) if word else None
    return found


def _iges_units(text: str) -> set[float | None]:
    """Find the unit: the fourteenth entry of the global section, where a text is written as in 5Hhello."""
    rest = "".join(line[:72] for line in text[:_IGES_HEAD].split("\n") if line[72:73] == "G")
    if not rest:
        return set()
    comma = rest[2] if rest.startswith("1H") else ","
    for _ in range(13):
        if quoted := re.match(r"\s*(\d+)H", rest):
            rest = rest[quoted.end() + int(quoted[1]) :]
        rest = rest.partition(comma)[2]
    return {_IGES_UNITS.get(rest.partition(comma)[0].strip() or "1")}
