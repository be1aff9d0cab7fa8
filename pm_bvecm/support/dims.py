"""The names of dimensions, in every labelled result."""

TIME = "time"
SERIES = "series"
#: The series whose change an equation explains; a second copy of SERIES.
EQUATION = "equation"
#: The columns of the paper's basis S.
BASIS = "basis"
RELATION = "relation"
#: A set of series that may hold a relation, and one of its series.
CANDIDATE, MEMBER = "candidate", "member"
LAG = "lag"
#: The rows that an exponential average of the changes remembers.
SPAN = "span"
TERM = "term"
INSIDE_TERM = "inside_term"
EXOG = "exog_series"
#: The series with a full error covariance, and a second copy of them.
CORE, CORE_BIS = "core", "core_bis"
OUTER = "outer"
FACTOR = "factor"
CHAIN, DRAW = "chain", "draw"
STEP = "step"
RESPONSE, SHOCK = "response", "shock"
RUN = "run"
PORTFOLIO = "portfolio"
