"""Results as objects of pandas and xarray, which are imported only when one is asked for."""

import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np


class Table(NamedTuple):
    """Some arrays whose last axis runs over points.

    Attributes:
        axis: The name of that axis.
        points: The points' coordinates.
        times: The times or the dates along the axis before it, or None if there is no such axis.
    """

    axis: str
    points: np.ndarray
    arrays: Mapping[str, np.ndarray]
    times: np.ndarray | None = None

    @property
    def axes(self) -> list[str]:
        """The names of the arrays' axes. A third one counts paths."""
        return ["path", "time", self.axis][-next(iter(self.arrays.values())).ndim :]


def optional(name: str) -> ModuleType:
    """A library that fem_spde does not need for anything else."""
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise ImportError(f"this needs {name}, which is optional: pip install {name}") from error


def frame(table: Table) -> Any:
    """A DataFrame with a row for each value, and an index level for each of the arrays' axes."""
    pandas, shape = optional("pandas"), next(iter(table.arrays.values())).shape
    labels = [
        pandas.Index(table.times if name == "time" else range(size), name=name)
        for name, size in zip(table.axes, shape, strict=True)
    ]
    index = pandas.MultiIndex.from_product(labels) if len(labels) > 1 else labels[0]
    columns = dict(zip("xyz", table.points.T, strict=False)) | dict(table.arrays)
    return pandas.DataFrame(
        {k: np.broadcast_to(v, shape).ravel() for k, v in columns.items()}, index
    )


def dataset(table: Table) -> Any:
    """A Dataset with a variable for each array. Its dates are in UTC if they have a zone."""
    xarray = optional("xarray")
    coordinates: dict[str, Any] = {
        name: (table.axis, x) for name, x in zip("xyz", table.points.T, strict=False)
    }
    if (times := table.times) is not None and times.dtype == object:
        times = optional("pandas").DatetimeIndex(times).to_numpy(dtype="datetime64[ns]")
    coordinates |= {} if times is None else {"time": times}
    return xarray.Dataset({k: (table.axes, v) for k, v in table.arrays.items()}, coordinates)
