"""Logs of the cart in tests/logs/files, made and judged with no code of the product."""

import copy
import tomllib
from functools import cache
from pathlib import Path

import numpy as np

from cases.plants import shield_for
from judges.truth import Truth

LOGS = Path(__file__).parents[1] / "logs" / "files"
LINE = np.column_stack([np.linspace(-1.5, 1.5, 601), np.zeros(601)])


def cart(**changes):
    plant = tomllib.loads((LOGS / "cart.toml").read_text())
    plant |= plant.pop("safety") | {"cells": 12}  # Bands do not depend on the grid.
    del plant["format"]
    plant["unknowns"]["d"] |= changes
    return Truth(plant, plant.pop("simulation")["truth"])


CART = cart()


@cache
def _prior(**changes):
    return shield_for(cart(**changes))


def new_shield(**changes):
    return copy.deepcopy(_prior(**changes))


def holds(shield, truth=CART, states=LINE):
    low, high = shield.bounds(states)
    return bool(((low <= truth.d(states)) & (truth.d(states) <= high)).all())


def width(shield, p=0.2):
    return float(np.ptp(shield.bounds([p, 0.0])))


def measured(random, count=300, low=-1.0, high=1.0, truth=CART):
    x = np.column_stack([random.uniform(low, high, count), random.uniform(-1, 1, count)])
    return {"p": x[:, 0], "v": x[:, 1], "d": truth.measure(x, random)[:, 0]}


def series(random, episodes=5, length=40, truth=CART):
    """Episodes one after another, under a noisy feedback."""
    x, rows = random.uniform(-0.6, 0.6, (episodes, 2)), []
    for step in range(length):
        u = np.clip(random.normal(-x @ [0.8, 0.4], 0.4), -0.99, 0.99)[:, None]
        time = np.full(episodes, step * truth.plant["dt"])
        rows.append(np.column_stack([np.arange(episodes), time, x, u]))
        x = truth.hold(x, u, 2)[-1]
    table = np.stack(rows, axis=1).reshape(-1, 5)
    return dict(zip(("episode", "t", "p", "v", "u"), table.T, strict=True))


def with_next(columns):
    """As a spreadsheet would make them: each row's `next_` is the row below."""
    shifted = {f"next_{name}": columns[name][1:] for name in "pv"}
    return rows_of(columns, slice(-1)) | shifted


def rows_of(columns, rows):
    return {name: values[rows] for name, values in columns.items()}


def without(columns, *names):
    return {name: values for name, values in columns.items() if name not in names}


def write(path, columns, form="{:.6f}".format, delimiter=","):
    """`form` turns a number to text: one function, or one for each column."""
    forms = form if isinstance(form, dict) else dict.fromkeys(columns, form)
    cells = [
        [cell if isinstance(cell, str) else forms[name](cell) for cell in np.array(values).tolist()]
        for name, values in columns.items()
    ]
    rows = [list(columns), *zip(*cells, strict=True)]
    path.write_text("".join(delimiter.join(row) + "\n" for row in rows), encoding="utf-8")
    return path


def write_binary(path, columns):
    import h5py
    import openpyxl
    import pyarrow.parquet
    import scipy.io

    match path.suffix:
        case ".npz":
            np.savez(path, **columns)
        case ".mat":
            scipy.io.savemat(path, {"log": columns})
        case ".mat73":  # HDF5, after MATLAB's header.
            with h5py.File(path, "w", userblock_size=512) as file:
                file.update({name: values[None] for name, values in columns.items()})
            with path.open("r+b") as file:
                file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
        case ".parquet":
            pyarrow.parquet.write_table(pyarrow.table(columns), path)
        case ".xlsx":
            book = openpyxl.Workbook()
            book.active.append(["Notes"])
            sheet = book.create_sheet()
            for row in [columns, *zip(*(each.tolist() for each in columns.values()), strict=True)]:
                sheet.append(list(row))
            book.save(path)
    return path
