// The tuned constants of the subproblem, the scaling and the stopping test, one to a line with its reason.
// Sizes are on the scaled problem, and D is the KKT residual. Only benchmarks/ablation.py changes them.
#pragma once

namespace penalty {

// clang-format off
struct Tuning {
  // The penalty R of Sℓ1QP, and its steering rules (Byrd, Nocedal and Waltz)
  double first_penalty = 100;        // per unit of the cost's range: above the multipliers of most problems
  double penalty_margin = 10;        // R restarts this far above the multipliers, and rises by this factor
  double poor_progress = 0.9;        // an elastic step that leaves this share of the violation asks for more
  double clear_progress = 0.1;       // R rises again if the last rise made this share of the progress
  double most_raises = 3;            // in one iteration, since each costs a subproblem
  double stuck_step = 1e-3;          // after so short a step, the next iterate would teach nothing
  double negligible_cost = 1e-9;     // beside R; raising R further changes nothing

  // Which method is tried, and how exactly
  double warm_steps = 6;             // active-set steps from the last active set; more seldom recover
  double polish_steps = 3;           // the same from the interior point's active set
  double polished_step = 0.1;        // a longer step's active set will change again, so is not polished
  double settled_step = 0.01;        // after a shorter step the active set probably holds
  double most_swaps = 30;            // wrong guesses from which active-set steps do not recover ...
  double size_a_swap = 200;          // ... and one more for so many variables and constraints
  double small_size = 100;           // below it a factorisation costs less than an iteration's overhead
  double large_size = 2000;          // from here on factorisations are most of the time
  double largest_forcing = 2;        // the duality gap left, over the step's gain; D caps it, for a fast rate
  double small_forcing = 0.1;        // the same for small problems, where iterations are the dearer
  double large_forcing = 1e3;        // times D, in large ones, while their linearisation is as inexact ...
  double loosest_forcing = 3;        // ... up to this, which one or two steps reach
  double tighter = 10;               // by which it falls while the step is no descent direction ...
  double large_tighter = 3;          // ... and in large ones, whose next subproblem starts from the same gap
  double tight_forcing = 1e-4;       // a solution this exact that is no descent direction never will be
  double gap_a_gain = 3;             // the first duality gap over the last step's gain: a warm start
  double kept_gap = 0.03;            // the last subproblem's slacks are kept if they have this share of it
  double gap_a_range = 100;          // the same over the cost's range, when there is no last step
  double least_gap = 1e-8;           // nearer the boundary the first steps are blocked
  double enough_descent = 0.49;      // (3.17) asks for ½|dᵀHd|, which an exact solution may just give
  double rounding_step = 1e-7;       // its gain is lost in the constraints' rounding, which R magnifies
  double weak_multiplier = 1e-6;     // as good as 0: the constraint is only weakly active

  // The real-time iteration
  double real_time_forcing = 1e-6;   // near enough for the active set to show, which polishing then solves
  double real_time_gap = 10;         // gap_a_range for it, since a plan starts near its solution
  double real_time_residual = 1e-11; // accurate_residual for it, so that every processor gives the same control
  double warm_share = 0.3;           // of a cap, for the active set: only the interior point can stop early
  double dependent_rows = 1e-7;      // regularises inequalities, which may meet in a point as a cone's faces do
  double equality_price = 1e3;       // times R: the dynamics give way last, and stay firm enough for the sweep

  // Inertia correction
  double negligible_damping = 1e-10; // a Levenberg–Marquardt term that leaves Newton's step alone
  double most_damping = 1e12;        // beyond it no step changes x
  double clip_factor = 4;            // by which the share of the eigenvalue clipping, and the shift, change
  double least_clip = 1e-8;          // the share must be able to come back in a few factorisations
  double flat_floor = 1e-6;          // times D, for the directions that clipping leaves flat ...
  double free_floor = 1;             // ... and where no constraint bounds a step along them
  double first_shift = 1e-6;         // of H: small, since too much curvature makes convergence linear
  double first_climb = 16;           // its rise while no earlier shift shows how much is needed
  double stronger = 100;             // the damping's rise after a method has failed
  double balancing_passes = 3;       // of Ruiz's scaling before clipping; each halves the exponents
  double most_balance = 1e4;         // keeps a variable with almost no curvature from being magnified
  double most_hubs = 12;             // variables shared between blocks; each widens every block

  // The primal–dual active-set method
  double most_setbacks = 1;          // steps whose swaps do not get fewer; more mean a cycle
  double relapse = 2;                // swaps that grow by this factor mean one at once
  double most_refinements = 4;       // of a linear solve
  double stalled_refinement = 0.2;   // leaving this share of the residual, it has reached rounding
  double data_share = 1e-4;          // of the data, whose rounding even a tiny solution inherits
  double accurate_residual = 1e-9;   // relative; it needs no refinement
  double usable_residual = 1e-5;     // relative; Newton's method still converges
  double misplaced = 1e-11;          // relative; less is rounding, and would swap back and forth
  double few_borders = 4;            // Schur-complement updates that a light factorisation is worth
  double solves_a_border = 2;        // what one costs, with its products
  double least_bordered = 100;       // a smaller matrix is factored faster than it is bordered

  // The interior point
  double most_interior_steps = 150;  // convex subproblems take a tenth of this
  double two_short_steps = 0.4;      // two steps this short together ...
  double blocked_step = 0.01;        // ... or one this short ...
  double far_from_met = 0.05;        // ... with this share of the residuals left: it began too near the boundary
  double inflation = 30;             // of the products, at each restart from further inside
  double most_restarts = 12;         // which span all the digits
  double patience = 6;               // steps after which the next subproblem is the better use of time ...
  double eased_forcing = 0.1;        // ... so the forcing term doubles, up to this
  double residual_share = 0.1;       // the residuals must fall further than the gap, since R magnifies them
  double least_residual = 1e-9;      // rounding
  double least_product = 1e-17;      // rounding
  double start_room = 0.1;           // an equality's multiplier starts this far inside its range, free to move
  double near_limit = 0.05;          // one that ends this near to its limit may be a violated constraint's
  double least_ratio = 1e-3;         // of the predictor's gap to the present one, so the target is never 0
  double trusted_lengths = 0.1;      // below it the predictor's second-order term is no guide
  double clearance = 0.01;           // a step stops this share short of the boundary ...
  double fast_ratio = 0.1;           // ... and nearer once the predictor leaves less of the gap than this
  double solves_a_corrector = 8;     // one of Gondzio's for so many solves that a factorisation costs
  double most_correctors = 3;        // later ones seldom lengthen the step
  double long_enough = 0.9;          // such a step needs no corrector
  double worth_another = 1.1;        // the growth in length that earns the next
  double stretch = 1.5;              // Gondzio's aim: a step longer by this factor ...
  double further = 0.3;              // ... and this much ...
  double central = 10;               // ... with products within this factor of the centre
  double most_bold_steps = 4;        // a few of thousands of pairs block the rest; early steps pass them
  double least_bold = 0.15;          // a shorter step calls for a restart instead
  double bold_below = 0.7;           // a longer one needs no help
  double collapsed = 0.01;           // a member below this share of itself would block the next step ...
  double rebound = 0.3;              // ... so it keeps this share of its size or overshoot

  // Negative curvature
  double curvature_rounds = 8;       // each holds more constraints, and costs some ten factorisations
  double inverse_iterations = 30;    // each gains a factor of three on the flat directions ...
  double bracket = 1.5;              // ... with a shift within this factor of the eigenvalue
  double flat_curvature = 1e-7;      // of H: rounding
  double touching = 1e-5;            // a constraint this near blocks a direction
  double holding = 1e-7;             // a multiplier this large holds its constraint ...
  double holding_distance = 1e-2;    // ... from this far, since an inexact step stops short of the boundary
  double still = 1e-6;               // what inverse iteration has left of other eigenvectors

  // Scaling
  double variable_drift = 30;        // a unit is changed once it is off by this factor; a change resets (p, r)
  double cost_drift = 100;           // the same for the cost
  double steep_row = 1e2;            // and for a constraint whose scaled gradient is above this ...
  double flat_row = 1e-3;            // ... or below this
  double most_magnified = 1e6;       // a gradient that vanishes at the solution is not followed further
  double huge_multiplier = 30;       // times the cost's range: a sign that none exists at the solution
  double few = 10;                   // terms that sum over more variables or constraints are averaged to so many
  double multiplier_change = 0.1;    // the share of a multiplier's last change that counts as its error

  // The Levenberg–Marquardt term
  double least_damping = 1e-11;      // leaves Newton's step alone, and keeps flat directions solvable
  double blind_damping = 1e-5;       // for a linear cost with no multipliers yet, where H is 0
  double cautious_damping = 1;       // makes the first steps about as long as the gradient
  double first_aim = 0.25;           // after a cut step, the next aims at what was kept over this ...
  double aim = 0.5;                  // ... and after several
  double first_fade = 3;             // by which the term falls after one full step ...
  double fade = 10;                  // ... and after more
  double holding_share = 0.25;       // of dᵀHd: the term holds the step back, so it may go below its least

  // Dual regularisation
  double wild_multiplier = 10;       // times the cost's range, in a step that is cut ...
  double wild_cut = 0.25;            // ... to this length: the multipliers are spoiling H
  double dual_weight = 0.3;          // δ over D at first
  double dual_fade = 5;              // by which δ falls when it keeps ...
  double dual_kept = 0.5;            // ... this share of the violation that a step could remove ...
  double dual_wait = 6;              // ... or in a cycle: so many full steps with no halving of the violation
  double dual_abuse = 2;             // times the violation: a long step that plans as much ...
  double abused_fade = 100;          // ... lowers δ by this factor; dependent rows still need some
  double least_dual_weight = 1e-6;   // is not worth keeping

  // Giving a run up
  double nearly_feasible = 1e-3;     // such a run needs no better start, only more time
  double still_iterations = 8;       // in which x moves by rounding alone ...
  double still_share = 0.9;          // ... and D stays above this share of itself
  double brisk_wait = 25;            // iterations far from feasibility, while other starts are left ...
  double brisk_gain = 0.1;           // ... without this fall in the violation, or its square in the cost
  double slow_wait = 50;             // the same ...
  double slow_gain = 1e-4;           // ... at other times
  double longest_run = 100;          // a run is set aside after so many iterations ...
  double size_an_iteration = 20;     // ... and one more for so many variables and constraints ...
  double extension = 50;             // ... but has so many more whenever, nearly feasible, ...
  double earned_by_cost = 0.03;      // ... its cost has fallen by this share ...
  double earned_by_kkt = 10;         // ... or D by this factor
  double cheaper = 1e-6;             // a fall in the cost that is more than noise

  // Quasi-Newton updates
  double powell_damping = 0.2;       // Powell's value: the least share of the curvature that a step keeps
  double many_blocks = 8;            // one of many may be indefinite at a minimum, and needs a rank-one update
  double first_curvature = 0.002;    // a stage's curvature is mostly small multiples of its step size

  // The stopping test
  double rounding_cap = 100;         // times tol: the most that rounding excuses, or that other units demand
  double rounding = 16;              // machine epsilons of an entry's terms
  double close = 1e-4;               // a larger scaled residual is real, however small in the user's units
  double travelling = 1e-3;          // a longer step is not one of Newton's last few
  double rough_step = 1;             // a run that need only be rough goes on after a longer one, whatever D is
  double newton_damping = 1e-8;      // with more, a short step is no sign of convergence
  double arrived = 1e-2;             // of the largest |x|: a Newton step that only polishes
  double vanishing = 10;             // Newton's method for xᵏ = 0 leaves k - 1 times its step
  double costless = 1e-6;            // beside the multipliers, such a slope leaves the violation stationary
  double divergence = 1e15;          // growth of x, or fall of f, that leaves the start no digit
};
// clang-format on

inline Tuning tuning;

}  // namespace penalty
