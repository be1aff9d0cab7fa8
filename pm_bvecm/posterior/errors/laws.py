"""The laws that ``errors=`` can name. A new one needs its class, and a line here."""

from map_em.errors import check_choice
from pm_bvecm.posterior.errors.model import ErrorModel
from pm_bvecm.posterior.errors.separate import SeparateErrors
from pm_bvecm.posterior.errors.student_t import StudentTErrors
from pm_bvecm.posterior.errors.volatile import VolatileErrors

AUTO = "auto"
LAWS: dict[str, type[ErrorModel]] = {
    "normal": ErrorModel,
    "student_t": StudentTErrors,
    "volatile": VolatileErrors,
    "separate": SeparateErrors,
}


def check_errors(errors: str) -> str:
    """Return ``errors``, which must name a law or be "auto"."""
    return check_choice("errors", errors, (AUTO, *LAWS))
