"""Hashes by which a posterior names its fit. They survive saving, and later releases keep them."""

import hashlib

from map_em.methods import relation_spike_rate
from map_em.vecm.system import System
from pm_bvecm.data.gaps import bridged
from pm_bvecm.record import Record

#: The constant by which a PyMC model, and whatever is drawn from it, names its fit.
FIT_ID = "fit_id"


def fingerprints(record: Record) -> dict[str, str]:
    """Return short hashes of the fit's data and model, and of its exog."""
    settings, sample, estimate = record.settings, record.all_rows, record.estimate
    if sample.is_complete:
        system = record.system
    else:
        system = System(bridged(sample.levels).to_numpy(), sample.terms, estimate.lags)
    if estimate.mode is None:
        spike_rate = relation_spike_rate(system, settings.options)
    else:
        spike_rate = estimate.mode.spike_rate

    parts = [array.tobytes() for array in (system.panel, record.vecm.beta, spike_rate)]
    parts.append(f"{settings.deterministic} {settings.seasons} {estimate.lags}".encode())
    if (calendar := sample.terms.calendar) is not None:
        parts.append(calendar.periods.astype("<i8").tobytes())
    if (imposed := record.vecm.imposed) is not None:
        parts += [x.tobytes() for x in (imposed.directions, imposed.free, imposed.may_adjust)]
    parts += [str(one.row).encode() for one in record.breaks]
    if sample.terms.exog_coint is not None:
        parts.append(sample.terms.exog_coint.tobytes())
    if sample.averaging is not None:
        parts.append(sample.spans.astype("<i8").tobytes())
    exog = b"" if sample.terms.exog is None else sample.terms.exog.tobytes()
    contents = {"fit": b"".join(parts), "exog": exog}
    return {name: hashlib.sha256(content).hexdigest()[:16] for name, content in contents.items()}


def fit_id(record: Record) -> float:
    """Return the `fingerprints` as one number, which is all that a PyMC model can hold."""
    return float(int("".join(value[:6] for value in fingerprints(record).values()), 16))
