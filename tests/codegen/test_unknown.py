"""What the readers of CasADi's texts do not know is left to CasADi, and so are threads."""

import re

import casadi as ca
import numpy as np
import pytest
from test_composed import CUBE, CURVE, shooting, split
from test_differential import compare, custom, inner, random_model

from casadi_penalty.codegen import composed, graph, plain, serialised, variational
from casadi_penalty.codegen.generate import generate
from casadi_penalty.codegen.whole import WholeFunctions
from casadi_penalty.model.problem import Problem

PROBES = [
    graph.listings_are_readable,
    serialised._options_are_readable,
    serialised._kinds_are_readable,
    serialised._default_settings,
    serialised._default_fields,
    variational._schemes_are_readable,
]


@pytest.fixture
def another_casadi():
    for own in PROBES:
        own.cache_clear()
    yield
    for own in PROBES:
        own.cache_clear()


def test_this_casadi_passes_every_probe():
    assert all(own() for own in PROBES[:3])
    assert all(map(variational._schemes_are_readable, ("cvodes", "idas", "rk")))


LISTINGS = {
    "operands swapped": lambda text: re.sub(r"\((@\d+)/(@\d+)\)", r"(\2/\1)", text),
    "slots from one": lambda text: re.sub(r"@(\d+)", lambda at: f"@{int(at[1]) + 1}", text),
    "other names": lambda text: text.replace("@", "w"),
    "a closing line": lambda text: text + "\nend",
    "nothing": lambda text: "",
}


@pytest.mark.parametrize("change", LISTINGS)
def test_a_listing_of_another_form_leaves_the_model_to_casadi(change, another_casadi, monkeypatch):
    real, rng = ca.Function.str, np.random.default_rng(0)
    monkeypatch.setattr(ca.Function, "str", lambda *given: LISTINGS[change](real(*given)))
    x, p = ca.SX.sym("x", 400), ca.SX.sym("p")
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - p), "g": ca.sin(x[1:]) / (2 + x[:-1])}
    with pytest.warns(RuntimeWarning, match="cannot read the listing"):
        assert isinstance(generate(Problem.from_nlp(nlp), "auto", "exact"), WholeFunctions)
    compare(nlp, "auto", rng)


@pytest.mark.parametrize("change", [lambda text: text[::-1], lambda text: "", str.upper])
def test_serialised_text_of_another_form_keeps_derivatives_and_threads_safe(
    change, another_casadi, monkeypatch
):
    real, rng = ca.StringSerializer.encode, np.random.default_rng(0)
    monkeypatch.setattr(ca.StringSerializer, "encode", lambda self: change(real(self)))
    with pytest.warns(RuntimeWarning, match="cannot read"):
        compare(random_model(ca.MX, ["cache SX", "custom_jacobian MX"], rng), "auto", rng)
        assert not serialised.is_reentrant(inner())
        assert variational.scheme_of(ca.integrator("i", "rk", {"x": (x := ca.SX.sym("x")), "ode": x})) is None


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_only_options_that_are_known_to_be_harmless_are_passed_over(kind, monkeypatch):
    harmless = [
        {},
        {"never_inline": True},
        {"ad_weight": 0, "max_num_dir": 2},
        {"jit_options": {"flags": "-O1"}},
    ]
    functions = [inner(kind, **options) for options in harmless]
    # CasADi's own derivatives fill the cache while they live.
    derived = [functions[0].jacobian(), functions[0].forward(2).reverse(1)]
    assert not plain.customised(functions + derived)
    monkeypatch.setattr(
        serialised, "_HARMLESS", re.compile(serialised._HARMLESS.pattern.replace("never", "no"))
    )
    serialised._default_fields.cache_clear()
    assert [hash(own) for own in plain.customised(functions)] == [hash(functions[1])]
    serialised._default_fields.cache_clear()


def test_a_custom_jacobian_that_the_model_calls_too_is_still_seen():
    options = custom(ca.SX)
    both = [inner(**options), options["custom_jacobian"]]
    assert [hash(own) for own in plain.customised(both)] == [hash(both[0])]


def root(body=lambda z: z**3, plugin="newton", **options):
    z, p = ca.MX.sym("z", 2), ca.MX.sym("p")
    return ca.rootfinder("root", plugin, ca.Function("residual", [z, p], [z + body(z) - p]), options)


def by_mumps(z):
    return ca.solve(3 * ca.MX.eye(2) + z @ z.T, z, "mumps")


@pytest.mark.casadi_loads_a_library
@pytest.mark.parametrize(
    ("make", "shared"),
    [
        (root, True),
        (lambda: root(lambda z: 0.1 * CURVE(z.T).T, linear_solver="csparse"), True),
        (lambda: root(linear_solver="mumps"), False),
        (lambda: root(by_mumps), False),
        (lambda: root(lambda z: CUBE(z.T).T), False),
        (lambda: root(plugin="nlpsol", nlpsol="ipopt"), False),
    ],
)
def test_only_what_is_known_to_be_reentrant_goes_on_threads(make, shared, monkeypatch):
    monkeypatch.setattr(composed, "threads", lambda: 2)
    x, function = ca.MX.sym("x", 40), make()
    nlp = {"x": x, "f": sum(function(0, x[k])[0] ** 2 for k in range(40))}
    mapped = generate(Problem.from_nlp(nlp), "auto", "bfgs")._mapped
    kinds = {own.class_name() for outer in mapped for own in (outer, *plain.callees(outer))}
    assert ("ThreadMap" in kinds) == shared


@pytest.mark.parametrize("plugin", ["cvodes", "idas", "rk", "collocation"])
def test_integrators_and_their_derivatives_go_on_threads(plugin, monkeypatch):
    monkeypatch.setattr(composed, "threads", lambda: 2)
    for function in split(shooting(plugin, 2, {}, 4))._mapped:
        assert "ThreadMap" in {own.class_name() for own in (function, *plain.callees(function))}
