"""The one difference between the two ArviZ stacks: what holds a set of groups."""

import warnings
from collections.abc import Mapping
from datetime import UTC, datetime
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeAlias

import xarray as xr

from pm_bvecm.support.version import __version__

if TYPE_CHECKING:
    from arviz import InferenceData

#: A posterior with its other groups, on ArviZ 0.x or 1.x.
Inference: TypeAlias = "InferenceData | xr.DataTree"
#: The groups that say when they were drawn, and by what.
_DRAWN = ("posterior", "prior")


def arviz() -> ModuleType:
    """Import ArviZ without its notice about the coming major release."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
        import arviz

    return arviz


def container(
    groups: Mapping[str, xr.Dataset], attrs: Mapping[str, Any] | None = None
) -> Inference:
    """Return an ``InferenceData`` on ArviZ 0.x, and an ``xarray.DataTree`` on ArviZ 1.x."""
    provenance = {
        "created_at": datetime.now(UTC).isoformat(),
        "inference_library": "pm_bvecm",
        "inference_library_version": __version__,
    }
    groups = {
        name: group.assign_attrs(provenance | group.attrs) if name in _DRAWN else group
        for name, group in groups.items()
    }
    if arviz().__version__.startswith("0."):
        return arviz().InferenceData(attrs=dict(attrs or {}), **groups)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attrs), **groups})


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """Return the groups of either kind of container."""
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    return {name: idata[name] for name in idata.groups()}
