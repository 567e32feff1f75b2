#include "realtime/controller.hpp"

#include <nanobind/stl/string.h>

#include "bindings/program.hpp"

namespace penalty {
namespace {

Tables tables_of(const nb::dict& given) {
  Tables tables;
  for (auto [name, array] : given)
    tables.values[nb::cast<std::string>(name)] = copied(nb::cast<Given<double>>(array));
  return tables;
}

// A Program runs on this thread alone, since starting another allocates. Anything else is called in Python.
std::function<bool()> evaluator(nb::object given) {
  if (nb::isinstance<Program>(given))
    return [given, program = nb::cast<Program*>(given)] { return program->run_on(1), true; };
  return [given] {
    const nb::gil_scoped_acquire locked;
    return nb::cast<bool>(given());
  };
}

struct BoundController {
  Buffer inputs, outputs;
  Indices order;
  Controller controller;

  BoundController(const Tables& tables, Buffer inputs_, Buffer outputs_, Evaluators evaluators)
      : inputs(inputs_),
        outputs(outputs_),
        controller(tables, inputs.data(), outputs.data(), std::move(evaluators),
                   [this](const Pattern& graph) { return order = minimum_degree_order(graph); }) {}
};

void bind_shift(nb::module_& module) {
  const auto moved = [](auto method) {
    return [method](Shift& self, Given<double> old, double later) {
      require(old.size() == static_cast<size_t>(self.size), "an array has the wrong length");
      Vector result(old.size());
      self.aim(later);
      (self.*method)(old.data(), result.data());
      return owned(std::move(result));
    };
  };
  nb::class_<Shift>(module, "Shift")
      .def("__init__", [](Shift* self, nb::dict tables, const std::string& name,
                          int size) { new (self) Shift(tables_of(tables), name, size); })
      .def("values", moved(&Shift::values))
      .def("multipliers", moved(&Shift::multipliers));
}

}  // namespace

void bind_controller(nb::module_& module) {
  bind_shift(module);
  nb::class_<BoundController> bound(module, "Controller");
  bound
      .def(
          "__init__",
          [](BoundController* self, nb::dict given, Buffer inputs, Buffer outputs, nb::object values,
             nb::object derivatives) {
            const Tables tables = tables_of(given);
            const auto size = [&](const char* name) { return tables.numbers(name).size(); };
            const size_t ends = 1 + size("x") + size("lam_g");
            require(
                inputs.size() >= ends && outputs.size() == ends + size("jacobian_row") + size("hessian_row"),
                "the buffers do not fit the tables");
            new (self) BoundController(tables, inputs, outputs, {evaluator(values), evaluator(derivatives)});
          },
          "tables"_a, "inputs"_a.noconvert(), "outputs"_a.noconvert(), "values"_a, "derivatives"_a)
      .def("start", [](BoundController& self, nb::dict tables) { self.controller.start(tables_of(tables)); })
      .def(
          "prepare", [](BoundController& self) { self.controller.prepare(); }, Unlocked())
      .def("set_applied",
           [](BoundController& self, Given<double> control) {
             require(control.size() == self.controller.control.size() &&
                         self.controller.set_applied(control.data()),
                     "the control has the wrong length, or is not finite");
           })
      .def("unprepare", [](BoundController& self) { self.controller.unprepare(); })
      .def("step",
           [](BoundController& self, Given<double> state) {
             require(state.size() == static_cast<size_t>(self.controller.states()),
                     "the state has the wrong length");
             const nb::gil_scoped_release unlocked;
             return int(self.controller.step(state.data()));
           })
      .def("effort",
           [](BoundController& self) {
             const Effort& effort = self.controller.effort;
             const auto pair = [](const Meter& meter) { return nb::make_tuple(meter.calls, meter.seconds); };
             return nb::make_tuple(effort.iterations, effort.factorisations, pair(effort.values),
                                   pair(effort.derivatives), pair(effort.subproblems));
           })
      .def_prop_ro("plan", [](BoundController& self) -> Point& { return self.controller.plan; })
      .def_prop_ro("control", [](BoundController& self) { return view(self.controller.control); })
      .def_prop_ro("order", [](BoundController& self) { return view(self.order); });
  for (auto [name, member] :
       {std::pair{"lbx", &Model::lbx}, {"ubx", &Model::ubx}, {"lbg", &Model::lbg}, {"ubg", &Model::ubg}})
    bound.def_prop_ro(
        name, [member = member](BoundController& self) { return view(self.controller.model.*member); });
}

}  // namespace penalty
