"""`Fit`, the frozen result that users hold.

Start at `fit.py`, which has the answer in brief and joins the other files' members: `estimates`,
`posteriors`, `dynamics`, `tests` and `new_rows`. A member is its docstring and one call, which
hands the fit's `Record` to the package that does the work, and imports that only when it is called.
"""

from pm_bvecm.result.fit import Fit as Fit
from pm_bvecm.result.fit import load as load
