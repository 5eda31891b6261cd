"""A plant counted in other units, and from other zeros."""

import re

import numpy as np


def recounted(plant, changes):
    """`changes` maps a state or an input to (k, c), with k > 0: it is then counted as k x + c."""

    def text(formula):
        def old_value(match):
            k, c = changes.get(match[0], (1, 0))
            return f"(({match[0]} - {c!r})/{k!r})" if match[0] in changes else match[0]

        return re.sub(r"(?<![\w.])[A-Za-z_]\w*", old_value, str(formula))

    def numbers(name, entry):
        k, c = changes.get(name, (1, 0))
        if isinstance(entry, dict):
            return {"values": numbers(name, entry["values"])}
        return [k * each + c for each in entry]

    def equation(name, formula):
        k, c = changes.get(name, (1, 0))
        return f"{k!r}*({text(formula)}) + {c * (plant.get('time') == 'discrete')!r}"

    def unknown(table):
        units = np.array([changes.get(name, (1, 0))[0] for name in table["of"]])
        if "slope" in table:
            return table | {"slope": (table["slope"] / units).tolist()}
        key = "period" if table["kernel"] == "periodic" else "lengthscale"
        return table | {key: (table[key] * units).tolist()}

    rules = {
        "states": numbers,
        "inputs": numbers,
        "dynamics": equation,
        "definitions": lambda _, formula: text(formula),
        "unknowns": lambda _, table: unknown(table),
        "sensors": lambda name, error: changes.get(name, (1, 0))[0] * error,
    }
    result = plant | {"constraints": [text(each) for each in plant["constraints"]]}
    for key in rules.keys() & plant.keys():
        result[key] = {name: rules[key](name, entry) for name, entry in plant[key].items()}
    return result | {key: text(plant[key]) for key in ("goal", "lyapunov") if plant.get(key)}


def recount(rows, names, changes):
    k, c = np.array([changes.get(name, (1, 0)) for name in names]).T
    return k * rows + c
