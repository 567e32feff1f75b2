#include <nanobind/stl/string.h>

#include <set>

#include "bindings/program.hpp"
#include "realtime/standalone.hpp"

namespace penalty {
namespace {

// A view of a dict of arrays, which must outlive it.
struct GivenTables : Tables {
  explicit GivenTables(const nb::dict& given) {
    for (auto [name, entry] : given) {
      const auto array = nb::cast<Given<double>>(entry, false);
      all_.push_back({nb::cast<const char*>(name), array.data(), static_cast<int>(array.size())});
    }
    listed = all_.data(), entries = length(all_);
  }

 private:
  List<Table> all_;
};

const double* checked(const Given<double>& array, int size) {
  require(array.size() == static_cast<size_t>(size), "an array has the wrong length");
  return array.data();
}

// A tuple of Programs runs on this thread alone, since starting another allocates. Anything else is called in
// Python.
class GivenCall {
 public:
  explicit GivenCall(nb::object given) : given_(given), in_python_(!nb::isinstance<nb::tuple>(given)) {
    if (!in_python_)
      for (nb::handle program : given) programs_.push_back(nb::cast<Program*>(program));
  }
  Call call() {
    return {[](void* self) { return (*static_cast<GivenCall*>(self))(); }, this};
  }

  bool operator()() {
    for (Program* program : programs_) program->run_on(1);
    if (!in_python_) return true;
    const nb::gil_scoped_acquire locked;
    return nb::cast<bool>(given_());
  }

 private:
  nb::object given_;
  bool in_python_;
  List<Program*> programs_;
};

// (inputs, outputs, parameters, values, derivatives)
struct GivenEvaluators {
  Buffer inputs, outputs;
  GivenCall parameters, values, derivatives;

  GivenEvaluators(const Tables& tables, const nb::tuple& given)
      : inputs(nb::cast<Buffer>(given[0], false)),
        outputs(nb::cast<Buffer>(given[1], false)),
        parameters(given[2]),
        values(given[3]),
        derivatives(given[4]) {
    const auto size = [&](const char* name) { return static_cast<size_t>(tables.table(name).size); };
    const size_t ends = 1 + size("x") + size("lam_g");
    require(inputs.size() >= ends + tables.count("parameters") &&
                outputs.size() == ends + size("jacobian_row") + size("hessian_row"),
            "the buffers do not fit the tables");
  }
  Evaluators get() {
    return {inputs.data(), outputs.data(), parameters.call(), values.call(), derivatives.call()};
  }
};

// (inputs, outputs, a Python function that works on those, the address of compiled code or 0)
struct GivenRoutine {
  Buffer inputs, outputs;
  GivenCall call;
  uintptr_t address;

  explicit GivenRoutine(const nb::tuple& given)
      : inputs(nb::cast<Buffer>(given[0], false)),
        outputs(nb::cast<Buffer>(given[1], false)),
        call(given[2]),
        address(nb::cast<uintptr_t>(given[3])) {}

  Routine::Code code() {
    return {run, this, static_cast<int>(inputs.size()), static_cast<int>(outputs.size())};
  }

  static bool run(const double* from, double* to, void* context) {
    GivenRoutine& self = *static_cast<GivenRoutine*>(context);
    if (self.address) return reinterpret_cast<int (*)(const double*, double*)>(self.address)(from, to);
    std::copy_n(from, self.inputs.size(), self.inputs.data());
    const bool succeeded = self.call();
    std::copy_n(self.outputs.data(), self.outputs.size(), to);
    return succeeded;
  }
};

Ordering noting(Indices& order) {
  return [&order](const Pattern& graph) { return order = minimum_degree_order(graph); };
}

struct BoundController {
  GivenEvaluators evaluators;
  GivenRoutine rows;
  Indices order;
  Controller stepper;

  BoundController(const Tables& tables, const nb::tuple& functions, const nb::tuple& routine)
      : evaluators(tables, functions),
        rows(routine),
        stepper(tables, evaluators.get(), rows.code(), noting(order)) {}
};

struct BoundProjection {
  GivenRoutine rows;
  Model limits;
  int parameters;
  Projection projection;

  BoundProjection(const Tables& tables, const nb::tuple& routine, int n, int m, int count)
      : rows(routine), limits{n, m}, parameters(count), projection(tables, rows.code(), n, m, count) {}
};

struct BoundWindow {
  GivenRoutine step, output;
  Window window;

  BoundWindow(const Tables& tables, const nb::tuple& transition, const nb::tuple& measured)
      : step(transition), output(measured), window(tables, step.code(), output.code()) {}
};

struct BoundEstimator {
  GivenEvaluators evaluators;
  Indices order;
  Window& window;
  Estimator stepper;

  BoundEstimator(Window& own, const Tables& tables, const nb::tuple& functions)
      : evaluators(tables, functions), window(own), stepper(own, tables, evaluators.get(), noting(order)) {}
};

// Build an export here as it will be built there. Returns the bytes that it takes, and the lists that it
// freezes.
template <class Made>
nb::tuple rehearse(nb::dict given, int inputs, int work, int parameters, Given<int> routines) {
  const GivenTables tables(given);
  const List<Parameter> unnamed(parameters);
  require(routines.size() == 4, "an array has the wrong length");
  Generated code{tables, unnamed.data(), parameters, nullptr, 0, inputs, work};
  for (int k = 0; k < 2; ++k) code.routines[k] = {nullptr, nullptr, routines(2 * k), routines(2 * k + 1)};
  for (size_t size = 1 << 22;; size *= 4) {
    const std::unique_ptr<char[]> buffer(new char[size]);
    std::set<std::string> frozen;
    Pool pool(buffer.get(), size);
    pool.context = &frozen;
    pool.find_copy = [](const void* context, const void* bytes, size_t count) -> const void* {
      auto& all = *static_cast<std::set<std::string>*>(const_cast<void*>(context));
      return all.emplace(static_cast<const char*>(bytes), count).first->data();
    };
    try {
      new (Allocator<Made>().allocate(1)) Made(code);
    } catch (const std::invalid_argument&) {
      if (pool.ran_out) continue;
      throw;
    }
    Pool::current = nullptr;
    nb::list lists;
    for (const std::string& own : frozen) lists.append(nb::bytes(own.data(), own.size()));
    return nb::make_tuple(pool.peak(), lists);
  }
}

template <class Bound>
void bind_stepper(nb::class_<Bound>& bound) {
  bound.def("start", [](Bound& self, nb::dict tables) { self.stepper.start(GivenTables(tables)); })
      .def("effort",
           [](Bound& self) {
             const Effort& effort = self.stepper.iteration.effort;
             const auto pair = [](const Meter& meter) { return nb::make_tuple(meter.calls, meter.seconds); };
             return nb::make_tuple(effort.iterations, effort.factorisations, pair(effort.values),
                                   pair(effort.derivatives), pair(effort.subproblems));
           })
      .def("sample", [](Bound& self) { return owned(self.stepper.iteration.sample()); })
      .def_prop_ro("order", [](Bound& self) { return view(self.order); });
}

void bind_shift(nb::module_& module) {
  const auto moved = [](auto method) {
    return [method](Shift& self, Given<double> old, double later) {
      Vector result(self.size);
      self.aim(later);
      (self.*method)(checked(old, self.size), result.data());
      return owned(std::move(result));
    };
  };
  nb::class_<Shift>(module, "Shift")
      .def("__init__", [](Shift* self, nb::dict tables, const std::string& prefix,
                          int size) { new (self) Shift(GivenTables(tables).under(prefix), size); })
      .def("values", moved(&Shift::values))
      .def("multipliers", moved(&Shift::multipliers));
}

constexpr std::pair<const char*, Vector Model::*> kLimits[] = {{"lbx", &Model::lbx},
                                                               {"ubx", &Model::ubx},
                                                               {"lbg", &Model::lbg},
                                                               {"ubg", &Model::ubg},
                                                               {"soft", &Model::soft}};

void bind_estimator(nb::module_& module) {
  nb::class_<BoundWindow>(module, "Window")
      .def("__init__", [](BoundWindow* self, nb::dict tables, nb::tuple step,
                          nb::tuple output) { new (self) BoundWindow(GivenTables(tables), step, output); })
      .def("start", [](BoundWindow& self, nb::dict tables) { self.window.start(GivenTables(tables)); })
      .def("push",
           [](BoundWindow& self, Given<double> inputs, Given<double> measurement) {
             const Filter& filter = self.window.filter;
             self.window.push(checked(inputs, filter.transition.inputs),
                              checked(measurement, filter.outputs));
           })
      .def("covariance",
           [](BoundWindow& self, int count) {
             require(0 <= count && count <= self.window.size, "the state has fewer entries");
             Vector result(count * count);
             self.window.covariance(count, result.data());
             return owned(std::move(result));
           })
      .def("misfit", [](BoundWindow& self, double cost) { return self.window.misfit(cost); })
      .def("poorly_integrated", [](BoundWindow& self) { return self.window.poorly_integrated(); })
      .def_prop_ro("plan", [](BoundWindow& self) -> Point& { return self.window.plan; })
      .def_prop_ro("data", [](BoundWindow& self) { return view(self.window.data); });

  nb::class_<BoundEstimator> bound(module, "Estimator");
  bound
      .def(
          "__init__",
          [](BoundEstimator* self, BoundWindow& window, nb::dict tables, nb::tuple functions) {
            new (self) BoundEstimator(window.window, GivenTables(tables), functions);
          },
          nb::keep_alive<1, 2>())
      .def("step",
           [](BoundEstimator& self, Given<double> inputs, Given<double> measurement) {
             const Filter& filter = self.window.filter;
             checked(inputs, filter.transition.inputs), checked(measurement, filter.outputs);
             const nb::gil_scoped_release unlocked;
             return int(self.stepper.step(inputs.data(), measurement.data()));
           })
      .def_prop_ro("misfit", [](BoundEstimator& self) { return self.stepper.misfit; })
      .def_prop_ro("poorly_integrated", [](BoundEstimator& self) { return self.stepper.poorly_integrated; })
      .def_static("rehearse", rehearse<StandaloneEstimator>);
  bind_stepper(bound);
}

}  // namespace

void bind_controller(nb::module_& module) {
  bind_shift(module);
  bind_estimator(module);
  nb::class_<BoundProjection>(module, "Projection")
      .def("__init__",
           [](BoundProjection* self, nb::dict tables, nb::tuple routine, int n, int m, int parameters) {
             new (self) BoundProjection(GivenTables(tables).under("projection_"), routine, n, m, parameters);
           })
      .def(
          "apply",
          [](BoundProjection& self, Buffer x, Given<double> p, nb::dict limits) {
            const GivenTables tables(limits);
            for (auto [name, member] : kLimits) tables.copy(name, self.limits.*member);
            return self.projection.apply(sized(x, self.limits.n), checked(p, self.parameters), self.limits);
          },
          "x"_a.noconvert(), "p"_a, "limits"_a);

  nb::class_<BoundController> bound(module, "Controller");
  bound
      .def("__init__",
           [](BoundController* self, nb::dict tables, nb::tuple functions, nb::tuple routine) {
             new (self) BoundController(GivenTables(tables), functions, routine);
           })
      .def("set_parameters",
           [](BoundController& self, Given<double> p) {
             self.stepper.set_parameters(checked(p, self.stepper.parameters()));
           })
      .def("set_applied",
           [](BoundController& self, Given<double> control) {
             require(self.stepper.set_applied(checked(control, length(self.stepper.control))),
                     "the control is not finite");
           })
      .def(
          "prepare", [](BoundController& self) { self.stepper.prepare(); }, Unlocked())
      .def("step",
           [](BoundController& self, Given<double> state) {
             checked(state, self.stepper.states());
             const nb::gil_scoped_release unlocked;
             return int(self.stepper.step(state.data()));
           })
      .def_prop_ro("plan", [](BoundController& self) -> Point& { return self.stepper.plan; })
      .def_prop_ro("control", [](BoundController& self) { return view(self.stepper.control); })
      .def_static("rehearse", rehearse<StandaloneController>);
  bind_stepper(bound);
  for (auto [name, member] : kLimits)
    bound.def_prop_ro(name, [member = member](BoundController& self) {
      return view(self.stepper.iteration.model.*member);
    });
}

}  // namespace penalty
