"""Open-short de-embedding (Koolen, Geelen and Versleijen, 1991): the device without its probe pads and leads.

The pads are taken as admittances across the ports, which the open dummy has alone, and the leads as impedances in
series behind them, which the short dummy adds.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from hbopt.errors import InputError, Location
from hbopt.touchstone.data import SData
from hbopt.units import engineering

_Matrices = NDArray[np.complex128]


def deembed(data: SData, open_: SData | None, short: SData | None, where: Location | None = None) -> SData:
    """The data without what the dummies measure. Either may be left out; each needs the data's frequencies."""
    if open_ is None and short is None:
        return data
    one, root = np.eye(len(data.z0)), np.sqrt(np.outer(data.z0, data.z0))
    try:
        pads = 0.0 if open_ is None else _admittance(open_, data, "open", where)
        y = _admittance(data, data, "device", where) - pads
        if short is not None:
            leads = np.linalg.inv(_admittance(short, data, "short", where) - pads)
            # (1/y - leads)^-1, for a y that may be singular
            y = np.asarray(np.linalg.solve(one - y @ leads, y), complex)
        s = np.linalg.solve(one + y * root, one - y * root)
    except np.linalg.LinAlgError:
        raise InputError(
            "the data cannot be de-embedded: a matrix is singular at some frequency", where
        ) from None
    return replace(data, s=np.asarray(s, complex), noise=None)


def _admittance(own: SData, data: SData, kind: str, where: Location | None) -> _Matrices:
    """The admittance matrices of `own`, at the frequencies of `data`."""
    if len(own.z0) != len(data.z0):
        raise InputError(f"the {kind} has {len(own.z0)} ports, but the data have {len(data.z0)}", where)
    nearest = np.clip(np.searchsorted(own.f, data.f * (1 - 1e-9)), 0, len(own.f) - 1)
    for f in data.f[~np.isclose(own.f[nearest], data.f, rtol=1e-9, atol=0)]:
        raise InputError(f"the {kind} was not measured at {engineering(f, 'Hz')}, as the data were", where)
    one, s = np.eye(len(own.z0)), own.s[nearest]
    return np.linalg.solve(one + s, one - s) / np.sqrt(np.outer(own.z0, own.z0))
