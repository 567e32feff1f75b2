"""The tuned constants of the loop and of its driver, one to a line with its reason.

Sizes are on the scaled problem, and D is the KKT residual. The kernel's are in kernel/qp/tuning.hpp. Only
benchmarks/ablation.py changes any.
"""

# The Hessian
EXACT_BLOCK = 48  # the largest that is kept dense, since its eigenvalues may be needed
BFGS_BLOCK = 130  # the same for a quasi-Newton matrix, whose update is cheaper
BFGS_MEMORY = 8  # step pairs for larger ones, each of which borders the KKT matrix twice
FAR_STEP = 0.1  # after a longer one, a fit's cost may lend its Hessian; Newton's method must finish

# The line search
VIOLATION_CAP = 3.0  # times the present violation: with p ≠ 0, θ may fall without end far from feasibility
FREE_PASS = 1e-7  # a shorter step is not tested, since noise in the model may hide its gain
LONGEST_RETRY = 10.0  # after the full step has failed, a longer one would fail too
NO_MOVE = 1e-15  # such a step does not change x
LAST_STEP = 1e-4  # Newton's method has probably converged, so the next Hessian waits until it is needed
FIRST_SECANT = 1e-3  # the first quasi-Newton step only measures curvature; a longer one may leave the basin

# The adaptive rule for (p, r)
CHEAPER = 1e-6  # a relative fall in the cost that is more than noise
TOLERATED = 1e-3  # a mean violation below which a lower cost is a gain, even if the violation has grown
LEAST_R = 0.1  # times √D and the curvature: Theorem 2.1 wants r small beside that
FIRST_RAISE = 1e-3  # of the largest multiplier, when descent calls for a larger r

# Leaving a stationary point that is no minimum
MOST_ESCAPES = 20  # in one run; each costs tens of factorisations
ESCAPE_R = 1e-3  # over the curvature: θ is then the Lagrangian, which is what falls
ESCAPE_DECREASE = 0.05  # of dᵀHd, by which θ must fall ...
ESCAPE_MARGIN = 100  # ... and that is this many times its rounding error
SHORTEST_ESCAPE = 1e-4  # a shorter step would be undone by the next
PROBES = 6  # seeded neighbours that are compared with a start where the cost has no slope ...
PROBE_DISTANCE = 0.1  # ... so far from it, in the variables' units
KICKS = (0.1, 1.0, 1.0)  # seeded moves off a stationary point of the violation ...
LAST_KICK = 20  # ... up to this iteration; a later one has not come by symmetry
NUDGES = (1e-3, 1e-2, 1e-2, 0.1, 0.1, 1.0, 1.0)  # to the neighbours tried where the model has no value

# The driver
NEARLY_FEASIBLE = 1e-3  # such a point needs no better start, only more time
DEARER = 1e-3  # of the cost, or of its unit: another minimum, and not the same one less exactly
INFEASIBLE_SEARCH = 3  # times the first attempt's iterations, for all attempts to refute infeasibility ...
REFUTED = 0.5  # ... by getting below this share of what seemed the least violation
FAR = 10.0  # times its distance at the guess: how far a pinned variable with one bound is moved from it
FAR_SHARE = 0.75  # of the way to its other bound, at most
FAR_REACHING = 4  # times as many constraints as the usual variable is in
CERTIFYING = 1e-4  # of the largest multiplier, or of a sum's terms: less only balances the cost
# In the order in which they are tried, the likeliest first. The words are those of Way.
FRESH_STARTS = (
    "shaken",
    "simulated",
    "nudged",
    "simulated from the middle of the bounds",
    "without the cost",
    "with short steps",
)

# Complementarity. A level is the most that a product may be, in its factors' units.
FIRST_LEVEL = 10.0  # loose enough for the iterates to pass from one branch to another
WARM_LEVEL = 1e-2  # the same where a warm start's own branch has failed: a few pairs must change sides
SHRINK = 0.1  # from one level to the next, which a few Newton steps bridge
ROUGH = 0.1  # the D at which a level is left, or the level itself if that is less
BRANCH_LEVEL = 1e-3  # from here on the nearer side of most pairs is the one that vanishes
LEAST_LEVEL = 1e-16  # leaves two vanishing factors at the usual tolerance
MOST_BRANCHES = 6  # that are tried from one level; more mean a cycle
BIACTIVE = 1e-6  # a distance that is as good as 0
BESIDE = 0.1  # times tol: how far from a minimum with no multipliers the returned point is
CHECKING = 5  # iterations in which the user's own rows must accept a branch's solution

# Kinks
FIRST_KINK_LOOK = 3  # good runs have a cut step or two as well
KINK_STRIKES = 2  # cut steps at a kink that get it lifted; one may have passed it
