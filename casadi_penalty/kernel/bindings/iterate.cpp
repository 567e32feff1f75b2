#include "bindings/arrays.hpp"
#include "simulation/substitution.hpp"
#include "sqp/history.hpp"
#include "sqp/quasi_newton.hpp"
#include "sqp/stopping.hpp"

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
      .def_ro("relative_primal", &Residuals::relative_primal)
      .def_ro("relative_dual", &Residuals::relative_dual)
      .def_ro("violation", &Residuals::violation)
      .def_ro("largest_violation", &Residuals::largest_violation)
      .def_ro("feasible", &Residuals::feasible)
      .def_ro("kkt", &Residuals::kkt);
}

void bind_stopping(nb::module_& module) {
  nb::class_<StoppingTest>(module, "StoppingTest")
      .def(nb::init<Iterate&, double, double>(), nb::keep_alive<1, 2>())
      .def("restart", &StoppingTest::restart)
      .def("judge", [](StoppingTest& self, double length, double moved,
                       nb::handle probe) { return int(self.judge(length, moved, probe)); })
      .def("judge_stall", [](StoppingTest& self, nb::handle probe) { return int(self.judge_stall(probe)); })
      .def("minimises_violation",
           [](StoppingTest& self) { return self.minimises_violation(tuning.costless); });

  nb::class_<Mark, Point>(module, "Mark").def_ro("index", &Mark::index).def("figures", [](const Mark& self) {
    return nb::make_tuple(self.violation, self.cost, self.scaled_violation, self.cost_unit, self.inf_pr,
                          self.inf_du);
  });
  nb::class_<History>(module, "History")
      .def(nb::init<Iterate&, Merit&>(), nb::keep_alive<1, 2>(), nb::keep_alive<1, 3>())
      .def("restart", &History::restart)
      .def("keep", &History::keep)
      .def("add",
           [](History& self, double length, double moved) {
             const auto row = self.add(length, moved);
             return nb::make_tuple(row[0], row[1], row[2], row[3], row[4], row[5], int(row[6]), row[7],
                                   row[8]);
           })
      .def_ro("best", &History::best)
      .def_ro("kept", &History::kept);
}

void bind_merit(nb::module_& module) {
  nb::class_<Merit>(module, "Merit")
      .def(nb::init<Iterate&>(), nb::keep_alive<1, 2>())
      .def_rw("cost_weight", &Merit::cost_weight)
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
      .def("values_finite", &Iterate::values_finite)
      .def("derivatives_finite", &Iterate::derivatives_finite)
      .def("accept", &Iterate::accept, Unlocked())
      .def("load_hessian", &Iterate::load_hessian)
      .def("price_in_given_units", &Iterate::price_in_given_units)
      .def("is_square", &Iterate::is_square)
      .def("stabilise", &Iterate::stabilise)
      .def_rw("rescaling", &Iterate::rescaling)
      .def_ro("rescaled", &Iterate::rescaled)
      .def_prop_ro("cost_range", [](Iterate& self) { return self.scaling.cost_range; })
      .def_rw("tol", &Iterate::tol)
      .def_prop_ro("cost_size", &Iterate::cost_size)
      .def_ro("point", &Iterate::point)
      .def_ro("residuals", &Iterate::residuals)
      .def_prop_ro("hessian_size", &Iterate::hessian_size)
      .def_prop_ro("gradient_size", [](Iterate& self) { return max_norm(self.qp.gradient); })
      .def_prop_ro("multiplier_size", [](Iterate& self) { return max_norm(self.lam); })
      .def_prop_ro("variable_scale", [](Iterate& self) { return view(self.scaling.variable); })
      .def_prop_ro("row_scale", [](Iterate& self) { return view(self.scaling.row); })
      .def_prop_ro("lam", [](Iterate& self) { return view(self.lam); })
      .def_prop_ro("cost_scale", [](Iterate& self) { return self.scaling.cost; });
  for (auto [name, member] : {std::pair{"lbx", &Model::lbx},
                              {"ubx", &Model::ubx},
                              {"lbg", &Model::lbg},
                              {"ubg", &Model::ubg},
                              {"soft", &Model::soft}})
    iterate.def_prop_ro(name, [member = member](Iterate& self) { return view(self.model.*member); });

  bind_merit(module);
  bind_stopping(module);
  bind_substitution(module);
  nb::class_<QuasiNewton>(module, "QuasiNewton")
      .def(nb::init<Iterate&>(), nb::keep_alive<1, 2>())
      .def("reset", &QuasiNewton::reset)
      .def("remember", &QuasiNewton::remember)
      .def("update", &QuasiNewton::update);
}

}  // namespace penalty
