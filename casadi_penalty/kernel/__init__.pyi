"""The compiled kernel. Every array is one-dimensional and contiguous; a wrong shape raises ValueError."""

from collections.abc import Callable
from typing import Any

from casadi_penalty.arrays import Indices, Vector

# Name, number of arguments, and C expression (empty if it is a call) of each scalar operation.
OPERATIONS: list[tuple[str, int, str]]
# What the subproblem's methods return.
SOLVED: int
WRONG_INERTIA: int
GAVE_UP: int

class OutOfTime(Exception): ...

class Ldl:
    """LDLᵀ of a sparse symmetric indefinite matrix, analysed once and factored often."""

    def __init__(
        self,
        size: int,
        row: Indices,
        column: Indices,
        hollow: Indices | None = None,
        sample: Vector | None = None,
    ) -> None:
        """Entries lie in either triangle, and repeats add up. `hollow` is 1 where the diagonal is about 0.

        `sample` holds typical values, which guide the choice of pivots.
        """
    def factor(self, values: Vector) -> int:
        """Return the number of negative eigenvalues."""
    def solve(self, x: Vector) -> None:
        """Replace the right-hand side by the solution. A zero pivot's component comes out as 0."""
    @property
    def swept(self) -> bool:
        """Whether the latest factorisation was a Riccati sweep."""
    @property
    def flops(self) -> float: ...

class Tuning:
    """The constants of qp/tuning.hpp that Python reads, or that turn a heuristic off."""

    def __getattr__(self, name: str) -> float: ...
    def __setattr__(self, name: str, value: float) -> None: ...

def tuning() -> Tuning: ...

class Step:
    """See qp/step.hpp."""

    norm: float
    square: float
    curvature: float
    stationarity: float
    initial_violation: float
    violation: float
    dual_violation: float
    multiplier: float
    elastic: int

class Qp:
    """Subproblem (3.2); see qp/problem.hpp. Its data are views, to be written in place."""

    gradient: Vector
    lower: Vector
    upper: Vector
    jacobian: Vector
    value: Vector
    row_lower: Vector
    row_upper: Vector
    low: Vector
    high: Vector
    proximal: float
    dual_regularisation: float
    shift: float
    # Copies of the solution.
    d: Vector
    lam: Vector
    updates: int
    factorisations: int
    flops: float
    # See qp/subproblem.hpp.
    step: Step
    penalty: float
    penalty_changed: bool
    proved_convex: bool
    convexified: bool
    may_convexify: bool
    hubs: int
    has_loose_variables: bool
    def __init__(
        self,
        m: int,
        jacobian_start: Indices,
        jacobian_row: Indices,
        hessian_start: Indices,
        hessian_row: Indices,
        largest_block: int,
        memory: int = 0,
    ) -> None: ...
    def set_hessian(self, values: Vector, /) -> None: ...
    def prepare(self) -> None: ...
    def set_time_limit(self, seconds: float, cpu_seconds: float, /) -> None: ...
    def active_set(self, most_steps: int, most_swaps: int, /) -> int: ...
    def interior_point(self, first_gap: float, forcing: float, /) -> int: ...
    def resume_interior_point(self, forcing: float, /) -> int: ...
    def poll(self) -> None:
        """Raise OutOfTime if the time limit has passed."""
    def negative_curvature(self) -> bool: ...
    def convexify(self, share: float, /) -> bool: ...

class Point:
    x: Vector
    f: float
    g: Vector
    lam_x: Vector
    lam_g: Vector

class Residuals:
    """See sqp/residuals.hpp."""

    primal: float
    dual: float
    total_violation: float
    violation: float
    kkt: float

class Iterate:
    """The current iterate and the trial point; see sqp/iterate.hpp."""

    lbx: Vector
    ubx: Vector
    lbg: Vector
    ubg: Vector
    soft: Vector
    point: Point
    residuals: Residuals
    rescaling: bool
    tol: float
    cost_scale: float
    gradient_size: float
    hessian_size: float
    variable_scale: Vector
    row_scale: Vector
    def __init__(self, qp: Qp, x: Vector, lam: Vector, outputs: Vector, exact: bool) -> None: ...
    def arguments_valid(self) -> bool: ...
    def start(self) -> None: ...
    def move(self, length: float, /) -> None: ...
    def perturb(self, size: float, seed: int, /) -> None: ...
    def adopt_multipliers(self) -> None: ...
    def start_afresh(self) -> None: ...
    def accept(self, with_hessian: bool, /) -> None: ...
    def load_hessian(self) -> None: ...
    def price_in_given_units(self) -> bool: ...

class Calls:
    """The loop's calls to the model and to the subproblem; see bindings/calls.hpp."""

    exception: str | None
    subproblems: int
    def __init__(self, iterate: Iterate, merit: Merit, functions: Any, p: Vector, error: type) -> None: ...
    def load(self, values: tuple[Any, ...], /) -> bool:
        """Take the fields of Arguments. Return False if one is invalid, or is not plain floats."""
    def begin(self, restoring: bool, continues: bool, /) -> None: ...
    def evaluate_values(self) -> bool: ...
    def evaluate_gradients(self) -> bool: ...
    def evaluate_hessian(self) -> bool: ...
    def probe(self) -> None: ...
    def solve_subproblem(self, as_posed: bool, /) -> bool:
        """Solve with p = 0 and r = R, or with the slopes as they stand; return whether there is a step."""
    def take_effort(self) -> dict[str, float]: ...
    def undefined(self) -> Vector: ...

class Mark(Point):
    def figures(self) -> tuple[float, ...]:
        """The fields of Candidate that follow its point."""

class Monitor:
    """See sqp/monitor.hpp. A Kind or a Stop is given by its number."""

    kind: int
    iterates: int
    best: Mark
    last: Mark
    def __init__(
        self,
        iterate: Iterate,
        merit: Merit,
        tolerances: tuple[float, ...],
        acceptable_iter: int,
        /,
    ) -> None: ...
    def restart(self, iterates: float, patience: tuple[float, ...], /) -> None: ...
    def record(self, length: float, moved: float, calls: Calls, /) -> int: ...
    def judge_stall(self, calls: Calls, /) -> None: ...
    def minimises_violation(self) -> bool: ...
    def is_spent(self) -> bool: ...
    def rows(self, first: int, kind: type, /) -> tuple[Any, ...]: ...
    def conclude(self, finished: bool, /) -> tuple[int, bool, int, float]:
        """Return the last iterate's kind, whether it is the best, the best's row, and the least minimum."""

class Regularisation:
    """See sqp/regularisation.hpp."""

    def __init__(self, iterate: Iterate, maratos: bool, dual: bool, /) -> None: ...
    def restart(self, cautious: bool, /) -> None: ...
    def after_step(self, length: float, /) -> None: ...

class Merit:
    """See sqp/merit.hpp."""

    p: Vector
    r: Vector
    cost_weight: float
    noise: float
    def __init__(self, iterate: Iterate, /) -> None: ...
    def pose(self) -> None: ...
    def scale(self) -> float: ...
    def set_p(self, share: float, /) -> None: ...
    def set_r(self, value: float, /) -> None: ...
    def set_unscaled_r(self, value: float, /) -> None: ...
    def raise_r(self, keep: float, factor: float, least: float, /) -> None: ...
    def multiplier_gap(self) -> float: ...
    def prepare(self) -> float: ...
    def actual_change(self) -> float: ...
    def predicted_change(self, length: float, /) -> float: ...
    def trial_violation_within(self, factor: float) -> bool: ...
    def trial_violation(self) -> float: ...

class Substitution:
    """Solves equality rows forward on the trial point; see simulation/."""

    empty: bool
    # The row that determines each variable, or -1.
    row_of: Indices
    def __init__(self, iterate: Iterate, first: Vector, second: Vector, /) -> None:
        """`first` and `second` are the Jacobian's values at two points."""
    def start(self) -> None: ...
    def retreat(self) -> bool: ...
    def sweep(self) -> bool: ...

class QuasiNewton:
    def __init__(self, iterate: Iterate, /) -> None: ...
    def reset(self) -> None: ...
    def remember(self) -> None: ...
    def update(self) -> None: ...

_Graph = tuple[Indices, Indices, Indices, Vector]

def find_pieces(
    operation: Indices,
    a: Indices,
    b: Indices,
    value: Vector,
    outputs: Indices,
    n: int,
    parameters: int,
    unsplit: Indices,
    /,
) -> tuple[_Graph, list[tuple[_Graph, Indices, int, Indices, Indices]]]:
    """Return the graph, extended, and each group's shape, outputs, count, inputs and rows."""

class Monotonicity:
    def __init__(
        self,
        operation: Indices,
        a: Indices,
        b: Indices,
        value: Vector,
        outputs: Indices,
        inputs: int,
        first_parameter: int,
        last_parameter: int,
    ) -> None: ...
    def kinks(self) -> Indices: ...
    def evaluate(self, inputs: Vector, values: Vector) -> None: ...
    def wishes(self, lower: Vector, upper: Vector, wanted: Indices) -> Indices: ...

class Listing:
    """An SX function's printed instructions as a graph; see eval/listing.hpp."""

    def __init__(self, first_input: Indices, first_output: Indices, slots: int, /) -> None: ...
    def read(
        self,
        text: bytes,
        instructions: int,
        calls: bool,
        meaning: Callable[[int], int],
        constant: Callable[[int], float],
        opaque: Callable[[int], None],
        /,
    ) -> None: ...
    def result(self) -> tuple[tuple[Indices, Indices, Indices, Vector], Indices]: ...
    def node_in(self, slot: int, /) -> int: ...
    def add(self, operation: int, a: int, b: int, slot: int, /) -> int:
        """Return a new node, and put it in the slot unless that is negative."""

def trace_dependence(operation: Indices, a: Indices, b: Indices, marked: int, /) -> tuple[Indices, Indices]:
    """Return, by node, whether it depends on one of the first `marked` inputs, and its level.

    That is the longest chain of opaque nodes, alike in that dependence, which leads to it.
    """

class Recording:
    """A piece's values and derivatives as sums of products; see eval/recording.hpp."""

    def __init__(
        self,
        operation: Indices,
        a: Indices,
        b: Indices,
        value: Vector,
        outputs: Indices,
        weights: Indices,
        variables: int,
        spread: bool,
        rules: list[tuple[Any, ...] | None],
        /,
    ) -> None: ...
    def entries(self) -> tuple[Indices, Indices]:
        """Return row, column, row, ... for the Jacobian and for the Hessian."""
    def depending_on(self, inputs: int, /) -> Indices:
        """Return, by result, whether it depends on one of the first inputs."""

class Program:
    """Sets target[first:last] to base[first:last], and adds what each of its loops computes from source."""

    def __init__(
        self, source: Vector, target: Vector, base: Vector, first: int, last: int, threads: int
    ) -> None: ...
    def add(
        self,
        operation: Indices,
        a: Indices,
        b: Indices,
        value: Vector,
        outputs: Indices,
        count: int,
        gather: Indices,
        scatter: Indices,
        /,
    ) -> int: ...
    def add_tape(
        self, recording: Recording, chosen: Indices, count: int, gather: Indices, scatter: Indices, /
    ) -> None: ...
    def use_compiled(self, loop: int, address: int, scratch: int, /) -> None: ...
    def tables(self, loop: int, /) -> tuple[Indices, Indices]:
        """Return what the loop gathers and where it scatters."""
    def run(self) -> None: ...

class Shift:
    """Reads a vector `later` of the horizon ahead; see realtime/shift.hpp."""

    def __init__(self, tables: dict[str, Vector], name: str, size: int, /) -> None: ...
    def values(self, old: Vector, later: float, /) -> Vector: ...
    def multipliers(self, old: Vector, later: float, /) -> Vector: ...

# (inputs, outputs, parameters, values, derivatives): the last three are Programs, or say if they worked.
_Evaluators = tuple[Vector, Vector, Any, Any, Any]
# (inputs, outputs, a function on those, the address of compiled code or 0)
_Routine = tuple[Vector, Vector, Callable[[], bool], int]

class _Stepper:
    # The order of elimination, which an export records so as to do without Eigen.
    order: Indices
    def start(self, tables: dict[str, Vector], /) -> None: ...
    def effort(self) -> tuple[int, int, tuple[int, float], tuple[int, float], tuple[int, float]]:
        """Iterations, factorisations, and the calls and seconds of values, derivatives and subproblems."""
    @staticmethod
    def rehearse(
        tables: dict[str, Vector], inputs: int, work: int, parameters: int, routines: Indices, /
    ) -> tuple[int, list[bytes]]:
        """Return the bytes that an export of these sizes takes, and the integers that it keeps constant."""
    def sample(self) -> Vector:
        """The values of the KKT matrix, by which it has been ordered if there has been no step."""

class Controller(_Stepper):
    """The real-time step; see realtime/controller.hpp. Its arrays are views."""

    lbx: Vector
    ubx: Vector
    lbg: Vector
    ubg: Vector
    soft: Vector
    plan: Point
    control: Vector
    def __init__(self, tables: dict[str, Vector], functions: _Evaluators, rows: _Routine, /) -> None: ...
    def set_parameters(self, p: Vector, /) -> None: ...
    def set_applied(self, control: Vector, /) -> None: ...
    def prepare(self) -> None: ...
    def step(self, state: Vector, /) -> int: ...

class Projection:
    """See realtime/projection.hpp."""

    def __init__(
        self, tables: dict[str, Vector], rows: _Routine, n: int, m: int, parameters: int, /
    ) -> None: ...
    def apply(self, x: Vector, p: Vector, limits: dict[str, Vector]) -> float: ...

class Window:
    """The estimator's memory; see realtime/window.hpp. Its arrays are views."""

    plan: Point
    data: Vector
    def __init__(self, tables: dict[str, Vector], transition: _Routine, output: _Routine, /) -> None: ...
    def start(self, tables: dict[str, Vector], /) -> None: ...
    def push(self, inputs: Vector, measurement: Vector, /) -> None: ...
    def covariance(self, count: int, /) -> Vector: ...
    def misfit(self, cost: float, /) -> float: ...
    def poorly_integrated(self) -> int: ...

class Estimator(_Stepper):
    """See realtime/estimator.hpp."""

    misfit: float
    poorly_integrated: int
    def __init__(self, window: Window, tables: dict[str, Vector], functions: _Evaluators, /) -> None: ...
    def step(self, inputs: Vector, measurement: Vector, /) -> int: ...
