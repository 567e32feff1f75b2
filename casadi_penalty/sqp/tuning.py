"""The tuned constants of the loop and of its driver, one to a line with its reason.

Sizes are on the scaled problem, and D is the KKT residual. The kernel's are in kernel/qp/tuning.hpp. Only
benchmarks/ablation.py changes any.
"""

# The Hessian
EXACT_BLOCK = 48  # the largest that is kept dense, since its eigenvalues may be needed
BFGS_BLOCK = 130  # the same for a quasi-Newton matrix, whose update is cheaper
BFGS_MEMORY = 8  # step pairs for larger ones, each of which borders the KKT matrix twice

# The line search
VIOLATION_CAP = 3.0  # times the present violation: with p ≠ 0, θ may fall without end far from feasibility
FREE_PASS = 1e-7  # a shorter step is not tested, since noise in the model may hide its gain
LONGEST_RETRY = 10.0  # after the full step has failed, a longer one would fail too
NO_MOVE = 1e-15  # such a step does not change x
LAST_STEP = 1e-4  # Newton's method has probably converged, so the next Hessian waits until it is needed
FIRST_SECANT = 1e-3  # the first quasi-Newton step only measures curvature; a longer one may leave the basin

# The adaptive rule for (p, r)
SPARE_RESETS = 3  # follow each gain, whether or not they gain too; a short step seldom does
STALE = 20  # iterations with no gain, after which an r from long ago may be the cause
CHEAPER = 1e-6  # a relative fall in the cost that is more than noise
TOLERATED_VIOLATION = 1e-2  # below it a lower cost is a gain, even if the violation has grown
LEAST_R = 0.1  # times √D and the curvature: Theorem 2.1 wants r small beside that
FIRST_RAISE = 1e-3  # of the largest multiplier, when descent calls for a larger r

# The Levenberg–Marquardt term
LEAST_DAMPING = 1e-11  # leaves Newton's step alone, and keeps flat directions solvable
BLIND_DAMPING = 1e-3  # with no multipliers yet, H lacks the constraints' curvature
CAUTIOUS_DAMPING = 1.0  # makes the first steps about as long as the gradient
FIRST_AIM, AIM = 0.25, 0.5  # after one cut step, and after several, the next aims at what was kept over this
FIRST_FADE, FADE = 3.0, 10.0  # by which the term falls after one full step, and after more
HOLDING = 0.25  # of dᵀHd: the term holds the step back, so it may go below its usual least
STIFFER = 1e3  # its rise after a failed line search ...
HOPELESS = 1e8  # ... up to here, where steps are rounding

# Dual regularisation
WILD_MULTIPLIER = 10.0  # times the cost's range, in a step that is cut ...
WILD_CUT = 0.25  # ... to this length: the multipliers are spoiling H
DUAL_WEIGHT = 0.3  # δ over D at first
DUAL_FADE = 5.0  # by which δ falls when it keeps ...
DUAL_KEPT = 0.5  # ... this share of the violation that a step could remove ...
DUAL_WAIT = 6  # ... or in a cycle: so many full steps in which the violation has not halved
LEAST_DUAL_WEIGHT = 1e-6  # is not worth keeping

# Leaving a stationary point that is no minimum
MOST_ESCAPES = 20  # in one run; each costs tens of factorisations
FIRST_LOOK = 5  # nearly feasible steps in a row with H convexified, before curvature is sought on the way
ESCAPE_R = 1e-3  # over the curvature: θ is then the Lagrangian, which is what falls
ESCAPE_DECREASE = 0.05  # of dᵀHd, by which θ must fall ...
ESCAPE_MARGIN = 100  # ... and that is this many times its rounding error
SHORTEST_ESCAPE = 1e-4  # a shorter step would be undone by the next
PROBES = 6  # seeded neighbours that are compared with a start where the cost has no slope
KICKS = (0.1, 1.0, 1.0)  # seeded moves off a stationary point of the violation ...
LAST_KICK = 20  # ... up to this iteration; a later one has not come by symmetry
NUDGES = (
    1e-3,
    1e-2,
    1e-2,
    0.1,
    0.1,
    1.0,
    1.0,
)  # distances of the neighbours tried where the model has no value

# Giving a run up
NEARLY_FEASIBLE = 1e-3  # such a run needs no better start, only more time
STILL = 8  # iterations with no move beyond FREE_PASS and no fall in D
BRISK = (
    25,
    0.1,
)  # iterations without this fall in the violation, or its square in the cost, far from feasibility
SLOW = (50, 1e-4)  # the same nearer to it, or when no other start is left
LONGEST, SIZE_AN_ITERATION = (
    100,
    20,
)  # a run is set aside after so many iterations, and more if it is large ...
REPRIEVE = 50  # ... but has so many more whenever, nearly feasible, ...
EARNED_BY_COST, EARNED_BY_KKT = 0.03, 10.0  # ... its cost has fallen by this share, or D by this factor

# The driver
DEARER = 1e-3  # of the cost, or of its unit: another minimum, and not the same one less exactly
INFEASIBLE_SEARCH = 3  # times the first attempt's iterations, for all attempts to refute infeasibility ...
REFUTED = 0.5  # ... by getting below this share of what seemed the least violation
PERTURBATION = 0.1  # of each entry of the guess: breaks symmetry, and keeps its meaning
FAR = 10.0  # times its distance at the guess: how far a pinned variable with one bound is moved from it
FAR_SHARE = 0.75  # of the way to its other bound, at most
FAR_REACHING = 4  # times as many constraints as the usual variable is in
CERTIFYING = 1e-4  # of the largest multiplier, or of a sum's terms: less only balances the cost
SIMULATED_START = MIDDLE_START = RESTORED_START = CAUTIOUS_START = True
FIRST_KINK_LOOK, KINK_STRIKES = (
    3,
    2,
)  # cut steps that good runs have too; and those at a kink that get it lifted
X1 = 1
X2 = X3 = X4 = X5 = X6 = X7 = X8 = 0
