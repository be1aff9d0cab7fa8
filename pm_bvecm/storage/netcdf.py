"""Save and load fits as single netCDF files."""

import hashlib
import io
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Final

import numpy as np
import xarray as xr

from map_em.errors import InputError
from map_em.methods import note_exact_fit
from map_em.notes import collecting
from pm_bvecm.data.cycles import Cycles
from pm_bvecm.data.losses import losses_of
from pm_bvecm.data.suspects import warn_of_doubts
from pm_bvecm.record import Record
from pm_bvecm.storage.groups import FORMAT, FORMAT_VERSION, from_groups, to_groups
from pm_bvecm.support import dims, memory
from pm_bvecm.support.files import atomic

_ENGINE: Final = "h5netcdf"
_CHECKED_ATTRS = ("settings", "cleaning", "time_index", "full_lags")


def write_groups(
    groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any], path: str | os.PathLike[str]
) -> None:
    """Write groups to one netCDF file, atomically.

    The file is made in memory, since HDF5 crashes the process when a disk is full.
    """
    with atomic(path) as temporary, io.BytesIO() as content:
        xr.Dataset(attrs=attrs).to_netcdf(content, engine=_ENGINE)
        for name, group in groups.items():
            content.seek(0)
            group.to_netcdf(content, mode="a", group=name, engine=_ENGINE)
        temporary.write_bytes(content.getvalue())


def _checksum(groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any]) -> str:
    """Hash all values in a form that does not depend on how a library types them."""
    digest = hashlib.sha256("\0".join(str(attrs[name]) for name in _CHECKED_ATTRS).encode())
    if attrs["format_version"] >= 3:
        digest.update(f"{attrs['notes']}{attrs['breaks']}".encode())
    for group in sorted(groups):
        digest.update(str(groups[group].attrs.get("time_index", "")).encode())
        for name in sorted(map(str, groups[group].variables)):
            values = groups[group][name].to_numpy()
            digest.update(f"{group}/{name}".encode())
            if values.dtype.kind in "OUT":
                digest.update("\0".join(map(str, values.ravel())).encode())
            elif values.dtype.kind == "M":
                digest.update(values.astype("M8[us]").astype("<i8").tobytes())
            else:
                digest.update(np.nan_to_num(values.astype("<f8")).tobytes())
    return digest.hexdigest()


def save(record: Record, path: str | os.PathLike[str]) -> None:
    """Write ``record`` to ``path``."""
    groups, attrs = to_groups(record)
    write_groups(groups, attrs | {"checksum": _checksum(groups, attrs)}, path)


def read(path: str | os.PathLike[str]) -> Record:
    """Undo `save`, of this release or an earlier one."""
    name, path = repr(os.fspath(path)), Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {name}.")
    try:
        times = xr.coders.CFDatetimeCoder(time_unit="s")  # nanoseconds reach back only to 1678
        with xr.open_datatree(path, engine=_ENGINE, decode_times=times) as tree:
            attrs = {str(key): value for key, value in tree.attrs.items()}
            _check_format(attrs, name)
            memory.require(2 * tree.nbytes, f"Loading {name}", "Use a larger machine.")
            groups = {group: node.to_dataset().load() for group, node in tree.children.items()}
        if _checksum(groups, attrs) != attrs["checksum"]:
            raise InputError(f"{name} is damaged or was edited: its checksum does not match.")
    except InputError:
        raise
    except Exception as error:  # a damaged HDF5 file can surface as almost any error
        raise InputError(f"{name} is damaged, or is not a saved fit ({error}).") from error
    if attrs["format_version"] == 1:
        _upgrade_version_1(groups, attrs)
    if attrs["format_version"] < 4 and "search" in groups:  # each step then stood on its own
        groups["search"]["step_pooled_p_value"] = groups["search"]["step_p_value"]
    record = from_groups(groups, attrs)
    return _with_recovered_notes(record) if attrs["format_version"] < 3 else record


def _with_recovered_notes(record: Record) -> Record:
    """Versions 1 and 2 have no notes. Work out those that follow from what they do hold."""
    settings = record.settings
    with collecting(hold=True) as said:
        cycles = Cycles(record.levels, record.system.terms, settings.k_ar_diff)
        warn_of_doubts(cycles, record.logged, settings.seasons)
        note_exact_fit(record.system, settings.method)
    return record.with_notes([*losses_of(record.cleaning, record.levels), *said])


def _upgrade_version_1(groups: dict[str, xr.Dataset], attrs: dict[str, Any]) -> None:
    """Version 1 has no q-values, and its near misses weigh series in units of their changes.

    It may also hold any text for an option that is true.
    """
    settings = json.loads(attrs["settings"])
    for name in ("pivot", "simple", "posterior_mode"):
        settings["options"][name] = bool(settings["options"][name])
    attrs["settings"] = json.dumps(settings)
    if (search := groups.get("search")) is not None:
        unit = groups["observed_data"]["levels"].diff(dims.TIME).std(dims.TIME)
        search["candidate_weights"] = search["candidate_weights"] / unit
        search["step_q_value"] = xr.full_like(search["step_p_value"], np.nan)


def _check_format(attrs: Mapping[str, Any], name: str) -> None:
    if attrs.get("format") != FORMAT:
        raise InputError(f"{name} is a netCDF file, but not a fit saved by pm-bvecm.")
    if attrs["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{name} has format version {attrs['format_version']}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade pm-bvecm."
        )
