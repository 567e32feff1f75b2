"""An integrator's first and second derivatives, from one integration of its variational equations.

CasADi nests one augmented problem in another, and calls a function for each level at every step. Here the
equations are one SX graph, which holds each symmetric pair once and nothing that is always zero. A quantity's
*jet* is a matrix: a column for its value, one for each direction, and then one for each pair of directions.
"""

from __future__ import annotations

import re
import struct
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from casadi_penalty.codegen import plain, serialised
from casadi_penalty.codegen.flatten import flatten
from casadi_penalty.codegen.graph import NotFlat
from casadi_penalty.codegen.probes import probe

# With more entries in the states' jet, CasADi's backward problem gives the Hessian sooner.
_LARGEST_JET = 300
# Collocation would factor the whole jet at each Newton step, and lose.
_PLUGINS = {"CvodesInterface": "cvodes", "IdasInterface": "idas", "RungeKutta": "rk"}
# The options that mean the same for a larger system. An integrator with any other is left to CasADi.
_CARRIED = """
    abstol reltol max_num_steps max_step_size min_step_size step0 max_order max_multistep_order quad_err_con
    linear_multistep_method nonlinear_solver_iteration nonlin_conv_coeff always_recalculate_jacobian
    suppress_algebraic disable_internal_warnings show_eval_warnings error_on_fail expand linear_solver
    stop_at_end number_of_finite_elements
"""


class Scheme(NamedTuple):
    """What `casadi.integrator` was given."""

    plugin: str
    dae: ca.Function
    start: float
    times: list[float]
    options: dict[str, Any]


def scheme_of(function: ca.Function) -> Scheme | None:
    """Return None unless it is a plain integrator of arithmetic, without events."""
    if function.class_name() not in _PLUGINS or not _schemes_are_readable(_PLUGINS[function.class_name()]):
        return None
    try:
        flatten(function.oracle())
        return _read_scheme(function) if plain.has_default_derivatives(function.oracle()) else None
    except (NotFlat, RuntimeError):
        return None


@probe("an integrator's settings")
def _schemes_are_readable(plugin: str) -> bool:
    x, options = ca.SX.sym("x"), {"error_on_fail": False}
    scheme = _read_scheme(ca.integrator("probe", plugin, {"x": x, "ode": x}, 0.5, [1.0, 2.5], options))
    return scheme is not None and scheme[2:] == (0.5, [1.0, 2.5], options)


def _read_scheme(function: ca.Function) -> Scheme | None:
    """CasADi shows an integrator's times and options only in its serialised form."""
    data = serialised.labelled(function)
    fields = re.search(
        rb"Integrator::t0d(.{8})si....Integrator::toutVJ.{8}(.*?)si....Integrator::nfwdJ\0{8}si....Integrator::nadjJ\0{8}"
        rb".*?Integrator::neJ\0{8}.*?Integrator::augmented_optionsDJ\0{8}si....Integrator::opts(.*?)si....Integrator::",
        data,
        re.DOTALL,
    )
    if fields is None or b"Shared::reference" in fields[3]:
        return None
    # Put in the place of an empty dict, the options are read by CasADi itself.
    empty = ca.StringSerializer({"debug": True})
    empty.pack(ca.GenericType({}))
    options = ca.StringDeserializer(
        empty.encode()[: -len(serialised.encoded(b"DJ" + bytes(8)))] + serialised.encoded(fields[3])
    ).unpack()
    if not options.keys() <= set(_CARRIED.split()):
        return None
    times = [time for _, time in struct.iter_unpack("=cd", fields[2])]
    return Scheme(
        _PLUGINS[function.class_name()],
        function.oracle().expand(),
        struct.unpack("=d", fields[1])[0],
        times,
        options,
    )


def suits(scheme: Scheme, directions: int) -> bool:
    states = scheme.dae.nnz_in("x") + scheme.dae.nnz_in("z")
    # A control's direction jumps at each time of the grid, which an adaptive method may fail to cross.
    jumps = len(scheme.times) > 1 and scheme.dae.nnz_in("u") and scheme.plugin != "rk"
    return not jumps and directions > 0 and states * (directions + 1) * (directions + 2) / 2 <= _LARGEST_JET


def derivatives(scheme: Scheme, arguments: ca.MX, varying: Any, weights: ca.MX | None) -> list[ca.MX]:
    """Return the Jacobian by the `varying` arguments and, given the results' weights, the lower Hessian."""
    dae, count, k = scheme.dae, len(scheme.times), len(varying)
    columns = 1 + k + (weights is not None) * k * (k + 1) // 2
    # The arguments are x0, z0, p, and then u for each interval. z0 is only a guess.
    ends = np.cumsum([0, *map(dae.nnz_in, "xzp"), *[dae.nnz_in("u")] * count]).tolist()
    seeds = ca.DM(arguments.numel(), columns - 1)
    for direction, argument in enumerate(varying.tolist()):
        if not ends[1] <= argument < ends[2]:
            seeds[argument, direction] = 1
    x0, z0, p, *u = ca.vertsplit(ca.horzcat(arguments, seeds), ends)
    of_u = sum((own.sparsity() for own in u[1:]), u[0].sparsity())
    equations, patterns = _equations(dae, [x0.sparsity(), z0.sparsity(), p.sparsity(), of_u], k)
    integrator = ca.integrator(
        "variational", scheme.plugin, equations, scheme.start, scheme.times, scheme.options
    )
    found = integrator(
        x0=_listed(x0, patterns[0]),
        z0=_listed(z0, patterns[1]),
        p=_listed(p, p.sparsity()),
        u=ca.horzcat(*(_listed(own, of_u) for own in u)),
    )
    jets = ca.vertcat(
        *(
            ca.sparsity_cast(found[name][:, time], pattern)
            for name, pattern in zip(("xf", "zf", "qf"), patterns, strict=True)
            for time in range(count * bool(pattern.nnz()))
        )
    )
    if weights is None:
        return [jets[:, 1:]]
    pairs = weights.T @ jets[:, 1 + k :]
    rows, others = (own[pairs.sparsity().get_col()].tolist() for own in np.triu_indices(k)[::-1])
    return [jets[:, 1 : 1 + k], ca.sparsity_cast(pairs, ca.Sparsity.triplet(k, k, rows, others))]


def _listed(jet: Any, pattern: ca.Sparsity) -> Any:
    if not pattern.nnz():
        return type(jet)(0, 1)
    return ca.sparsity_cast(ca.project(jet, pattern), ca.Sparsity.dense(pattern.nnz()))


def _equations(
    dae: ca.Function, patterns: list[ca.Sparsity], k: int
) -> tuple[dict[str, ca.SX], list[ca.Sparsity]]:
    """Grow the patterns of x's and z's jets until the equations keep them. Return those of x, z and quad."""
    t, *inputs = dae.sx_in()
    v, rates = ca.vertcat(*inputs), dae.call([t, *inputs])[:3]
    rate, ends = ca.densify(ca.vertcat(*rates)), np.cumsum([0, *(own.numel() for own in rates)]).tolist()
    slopes, (nz, columns) = ca.jacobian(rate, v), patterns[1].shape
    while True:
        jets = [
            ca.horzcat(own, ca.SX.sym("d", sp)[:, 1:]) if own.numel() else ca.SX(0, columns)
            for own, sp in zip(inputs, patterns, strict=True)
        ]
        tangents = ca.vertcat(*jets)[:, 1:]
        moved = slopes @ tangents
        if columns > 1 + k:
            bends = (ca.jacobian(moved[:, i], v) @ tangents[:, i:k] for i in range(k))
            moved += ca.horzcat(ca.SX(rate.numel(), k), *bends)
        ode, alg, quad = ca.vertsplit(ca.horzcat(rate, moved), ends)
        # An algebraic equation may move any of the algebraic states.
        grown = [patterns[0] + ode.sparsity(), (ca.DM.ones(nz, nz) @ ca.DM(alg.sparsity(), 1)).sparsity()]
        if [own.nnz() for own in grown] == [own.nnz() for own in patterns[:2]]:
            break
        patterns = [*grown, *patterns[2:]]
    results = [*patterns[:2], quad.sparsity()]
    equations = dict(zip("xzpu", map(_listed, jets, patterns), strict=True))
    equations |= zip(
        ("ode", "alg", "quad"), ca.cse(list(map(_listed, (ode, alg, quad), results))), strict=True
    )
    return equations | ({"t": t} if t.numel() else {}), results
