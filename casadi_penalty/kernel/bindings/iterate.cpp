#include "bindings/calls.hpp"
#include "simulation/substitution.hpp"
#include "sqp/monitor.hpp"
#include "sqp/quasi_newton.hpp"
#include "sqp/regularisation.hpp"

namespace penalty {
namespace {

void bind_records(nb::module_& module) {
  nb::class_<Point> point(module, "Point");
  point.def_ro("f", &Point::f);
  for (auto [name, member] :
       {std::pair{"x", &Point::x}, {"g", &Point::g}, {"lam_x", &Point::lam_x}, {"lam_g", &Point::lam}})
    point.def_prop_ro(name, [member = member](Point& self) { return view(self.*member); });

  nb::class_<Residuals>(module, "Residuals")
      .def_ro("primal", &Residuals::primal)
      .def_ro("dual", &Residuals::dual)
      .def_ro("total_violation", &Residuals::total_violation)
      .def_ro("violation", &Residuals::violation)
      .def_ro("kkt", &Residuals::kkt);
}

void bind_calls(nb::module_& module) {
  nb::class_<Calls>(module, "Calls")
      .def(nb::init<Iterate&, Merit&, nb::object, Buffer, nb::object>(), "iterate"_a, "merit"_a,
           "functions"_a, "p"_a.noconvert(), "error"_a, nb::keep_alive<1, 2>(), nb::keep_alive<1, 3>())
      .def("load", &Calls::load)
      .def("begin", &Calls::begin)
      .def("evaluate_values", &Calls::evaluate_values)
      .def("evaluate_gradients", &Calls::evaluate_gradients)
      .def("evaluate_hessian", &Calls::evaluate_hessian)
      .def("probe", &Calls::probe)
      .def("solve_subproblem", &Calls::solve_subproblem)
      .def("take_effort", &Calls::take_effort)
      .def_ro("exception", &Calls::exception)
      .def_prop_ro("subproblems", [](Calls& self) { return self.subproblems.calls; })
      .def("undefined", [](Calls& self) { return owned(self.undefined); });
}

// Rows of the history as instances of a named tuple.
nb::object rows(const Monitor& self, int first, nb::handle type) {
  require(0 <= first && first <= length(self.history), "there is no such row");
  require(PyType_Check(type.ptr()) && PyType_IsSubtype((PyTypeObject*)type.ptr(), &PyTuple_Type),
          "not a tuple's type");
  nb::list found;
  for (auto row = self.history.begin() + first; row != self.history.end(); ++row) {
    const auto& r = *row;
    const nb::tuple arguments =
        nb::make_tuple(nb::make_tuple(r[0], r[1], r[2], r[3], r[4], r[5], int(r[6]), r[7], r[8]));
    PyObject* made = PyTuple_Type.tp_new((PyTypeObject*)type.ptr(), arguments.ptr(), nullptr);
    if (!made) throw nb::python_error();
    found.append(nb::steal(made));
  }
  return nb::tuple(found);
}

void bind_monitor(nb::module_& module) {
  nb::class_<Mark, Point>(module, "Mark").def("figures", [](const Mark& self) {
    return nb::make_tuple(self.violation, self.cost, self.scaled_violation, self.cost_unit, self.inf_pr,
                          self.inf_du);
  });
  nb::class_<Monitor>(module, "Monitor")
      .def(
          "__init__",
          [](Monitor* self, Iterate& iterate, Merit& merit, nb::tuple tolerances, int acceptable_iter) {
            const auto number = [&](int k) { return nb::cast<double>(tolerances[k]); };
            const auto limits = [&](int k) {
              return AbsoluteLimits{number(k), number(k + 1), number(k + 2)};
            };
            new (self) Monitor(iterate, merit, {limits(0), limits(3), number(6), number(7), number(8)},
                               acceptable_iter);
          },
          nb::keep_alive<1, 2>(), nb::keep_alive<1, 3>())
      .def("restart",
           [](Monitor& self, double iterates, nb::tuple patience) {
             const auto number = [&](int k) { return nb::cast<double>(patience[k]); };
             self.restart(iterates, {number(0) != 0, number(1) != 0, number(2), number(3), number(4)});
           })
      .def("record", [](Monitor& self, double length, double moved,
                        Calls& calls) { return int(self.record(length, moved, [&] { calls.probe(); })); })
      .def("judge_stall",
           [](Monitor& self, Calls& calls) {
             self.judge_stall([&] { calls.probe(); }, calls.is_near_undefined());
           })
      .def("minimises_violation", &Monitor::minimises_violation)
      .def("conclude",
           [](Monitor& self, bool finished) {
             self.conclude(finished);
             return nb::make_tuple(int(self.kind), self.best.index == self.last.index, self.best.index,
                                   self.least_minimum);
           })
      .def("is_spent", &Monitor::is_spent)
      .def("rows", &rows)
      .def_prop_ro("kind", [](Monitor& self) { return int(self.kind); })
      .def_prop_ro("iterates", [](Monitor& self) { return length(self.history); })
      .def_ro("best", &Monitor::best)
      .def_ro("last", &Monitor::last);

  nb::class_<Regularisation>(module, "Regularisation")
      .def(nb::init<Iterate&, bool, bool>(), nb::keep_alive<1, 2>())
      .def("restart", &Regularisation::restart)
      .def("after_step", &Regularisation::after_step);
}

void bind_merit(nb::module_& module) {
  nb::class_<Merit>(module, "Merit")
      .def(nb::init<Iterate&>(), nb::keep_alive<1, 2>())
      .def_ro("cost_weight", &Merit::cost_weight)
      .def("pose", &Merit::pose)
      .def("scale", &Merit::scale)
      .def_ro("noise", &Merit::noise)
      .def("set_p", &Merit::set_p)
      .def("set_r", &Merit::set_r)
      .def("set_unscaled_r", &Merit::set_unscaled_r)
      .def("raise_r", &Merit::raise_r)
      .def("multiplier_gap", &Merit::multiplier_gap)
      .def("prepare", &Merit::prepare)
      .def("actual_change", &Merit::actual_change)
      .def("predicted_change", &Merit::predicted_change)
      .def("trial_violation", &Merit::trial_violation)
      .def("trial_violation_within", &Merit::trial_violation_within)
      .def_prop_ro("p", [](Merit& self) { return view(self.p); })
      .def_prop_ro("r", [](Merit& self) { return view(self.r); });
}

void bind_substitution(nb::module_& module) {
  nb::class_<Substitution>(module, "Substitution")
      .def(
          "__init__",
          [](Substitution* self, Iterate& iterate, Buffer first, Buffer second) {
            const Pattern& jacobian = iterate.qp.jacobian;
            new (self) Substitution(iterate.model, jacobian, sized(first, jacobian.entries()),
                                    sized(second, jacobian.entries()));
          },
          nb::keep_alive<1, 2>())
      .def_prop_ro("empty", &Substitution::empty)
      .def_prop_ro(
          "row_of", [](Substitution& self) { return owned(self.row_of()); }, nb::rv_policy::move)
      .def("start", &Substitution::start)
      .def("retreat", &Substitution::retreat)
      .def("sweep", &Substitution::sweep, Unlocked());
}

}  // namespace

void bind_iterate(nb::module_& module) {
  bind_records(module);
  nb::class_<Iterate> iterate(module, "Iterate");
  iterate
      .def(
          "__init__",
          [](Iterate* self, QpSolver& qp, Buffer x, Buffer lam, Buffer outputs, bool exact) {
            const int n = qp.n, m = qp.m, jacobian = qp.jacobian.entries(),
                      hessian = exact ? qp.layout.given.entries() : 0;
            double* f = sized(outputs, 1 + m + n + jacobian + hessian);
            double* gradient = f + 1 + m;
            new (self) Iterate(Model{n, m, sized(x, n), sized(lam, m), f, f + 1, gradient, gradient + n,
                                     gradient + n + jacobian, hessian},
                               qp);
          },
          "qp"_a, "x"_a.noconvert(), "lam"_a.noconvert(), "outputs"_a.noconvert(), "exact"_a,
          nb::keep_alive<1, 2>(), nb::keep_alive<1, 3>(), nb::keep_alive<1, 4>(), nb::keep_alive<1, 5>())
      .def("arguments_valid", &Iterate::arguments_valid)
      .def("adopt_multipliers", &Iterate::adopt_multipliers)
      .def("start_afresh", &Iterate::start_afresh)
      .def("start", &Iterate::start)
      .def("move", &Iterate::move)
      .def("perturb", &Iterate::perturb)
      .def("accept", &Iterate::accept, Unlocked())
      .def("load_hessian", &Iterate::load_hessian)
      .def("price_in_given_units", &Iterate::price_in_given_units)
      .def_rw("rescaling", &Iterate::rescaling)
      .def_rw("tol", &Iterate::tol)
      .def_ro("point", &Iterate::point)
      .def_ro("residuals", &Iterate::residuals)
      .def_prop_ro("gradient_size", [](Iterate& self) { return max_norm(self.qp.gradient); })
      .def_prop_ro("hessian_size", &Iterate::hessian_size)
      .def_prop_ro("variable_scale", [](Iterate& self) { return view(self.scaling.variable); })
      .def_prop_ro("row_scale", [](Iterate& self) { return view(self.scaling.row); })
      .def_prop_ro("cost_scale", [](Iterate& self) { return self.scaling.cost; });
  for (auto [name, member] : {std::pair{"lbx", &Model::lbx},
                              {"ubx", &Model::ubx},
                              {"lbg", &Model::lbg},
                              {"ubg", &Model::ubg},
                              {"soft", &Model::soft}})
    iterate.def_prop_ro(name, [member = member](Iterate& self) { return view(self.model.*member); });

  bind_merit(module);
  bind_calls(module);
  bind_monitor(module);
  bind_substitution(module);
  nb::class_<QuasiNewton>(module, "QuasiNewton")
      .def(nb::init<Iterate&>(), nb::keep_alive<1, 2>())
      .def("reset", &QuasiNewton::reset)
      .def("remember", &QuasiNewton::remember)
      .def("update", &QuasiNewton::update);
}

}  // namespace penalty
