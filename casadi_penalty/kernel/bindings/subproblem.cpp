#include <nanobind/stl/optional.h>

#include <chrono>
#include <ctime>
#include <thread>

#include "bindings/host.hpp"
#include "qp/solver.hpp"

namespace penalty {
namespace {

struct OutOfTime : std::exception {
  const char* what() const noexcept override { return "the time limit has been reached"; }
};

// Lets a deadline and Ctrl-C end a solve. Any thread may call it, but signals go only to the one that made
// it.
class Interrupts {
  using Clock = std::chrono::steady_clock;

 public:
  Interrupts(double seconds, double cpu_seconds)
      : seconds_(seconds), cpu_deadline_(cpu_seconds < kInfinity ? cpu_time() + cpu_seconds : kInfinity) {}
  void operator()() {
    const double elapsed = std::chrono::duration<double>(Clock::now() - start_).count();
    if (elapsed > seconds_ || (cpu_deadline_ < kInfinity && cpu_time() > cpu_deadline_)) throw OutOfTime();
    if (std::this_thread::get_id() != owner_ || elapsed < next_look_) return;
    next_look_ = elapsed + kBetweenLooks;
    const nb::gil_scoped_acquire locked;
    if (PyErr_CheckSignals()) throw nb::python_error();
  }

 private:
  static double cpu_time() { return double(std::clock()) / CLOCKS_PER_SEC; }

  static constexpr double kBetweenLooks = 0.05;
  std::thread::id owner_ = std::this_thread::get_id();
  Clock::time_point start_ = Clock::now();
  double seconds_, cpu_deadline_, next_look_ = kBetweenLooks;
};

void bind_ldl(nb::module_& module) {
  nb::class_<Ldl>(module, "Ldl")
      .def(
          "__init__",
          [](Ldl* self, int size, Given<int> row, Given<int> column, std::optional<Given<int>> hollow,
             std::optional<Given<double>> sample) {
            require(!sample || sample->size() == row.size(), "there must be one value for each entry");
            require(size >= 0, "the size must not be negative");
            new (self) Ldl(size, copied(row), copied(column), hollow ? copied(*hollow) : Indices(size),
                           sample ? sample->data() : nullptr, python_means());
          },
          "size"_a, "row"_a, "column"_a, "hollow"_a = nb::none(), "sample"_a = nb::none())
      .def(
          "factor",
          [](Ldl& self, Given<double> values) {
            require(values.size() == static_cast<size_t>(self.entries()),
                    "there must be one value for each entry");
            const nb::gil_scoped_release unlocked;
            [[maybe_unused]] const FlushSubnormals guard;
            return self.factor(values.data());
          },
          "values"_a)
      .def(
          "solve",
          [](Ldl& self, Buffer x) {
            require(self.complete(), "factor() must come first");
            self.solve(sized(x, self.size()));
          },
          "x"_a.noconvert())
      .def_prop_ro("swept", &Ldl::swept)
      .def_prop_ro("flops", &Ldl::flops);
}

void bind_step(nb::module_& module) {
  nb::class_<Step> step(module, "Step");
  step.def_ro("elastic", &Step::elastic);
  for (auto [name, member] : {std::pair{"norm", &Step::norm},
                              {"square", &Step::square},
                              {"curvature", &Step::curvature},
                              {"stationarity", &Step::stationarity},
                              {"initial_violation", &Step::initial_violation},
                              {"violation", &Step::violation},
                              {"dual_violation", &Step::dual_violation},
                              {"multiplier", &Step::multiplier}})
    step.def_ro(name, member);

  // The constants that turn a heuristic off.
  nb::class_<Tuning> constants(module, "Tuning");
  for (auto [name, member] : {std::pair{"enough_descent", &Tuning::enough_descent},
                              {"most_raises", &Tuning::most_raises},
                              {"warm_steps", &Tuning::warm_steps},
                              {"polish_steps", &Tuning::polish_steps},
                              {"large_size", &Tuning::large_size},
                              {"least_clip", &Tuning::least_clip},
                              {"flat_floor", &Tuning::flat_floor},
                              {"free_floor", &Tuning::free_floor},
                              {"balancing_passes", &Tuning::balancing_passes},
                              {"least_bordered", &Tuning::least_bordered},
                              {"patience", &Tuning::patience},
                              {"most_correctors", &Tuning::most_correctors},
                              {"most_bold_steps", &Tuning::most_bold_steps},
                              {"curvature_rounds", &Tuning::curvature_rounds},
                              {"huge_multiplier", &Tuning::huge_multiplier},
                              {"few", &Tuning::few},
                              {"multiplier_change", &Tuning::multiplier_change},
                              {"blind_damping", &Tuning::blind_damping},
                              {"first_aim", &Tuning::first_aim},
                              {"aim", &Tuning::aim},
                              {"holding_share", &Tuning::holding_share},
                              {"wild_multiplier", &Tuning::wild_multiplier},
                              {"dual_wait", &Tuning::dual_wait},
                              {"dual_abuse", &Tuning::dual_abuse},
                              {"still_iterations", &Tuning::still_iterations},
                              {"brisk_wait", &Tuning::brisk_wait},
                              {"longest_run", &Tuning::longest_run},
                              {"extension", &Tuning::extension},
                              {"many_blocks", &Tuning::many_blocks}})
    constants.def_rw(name, member);
  module.def("tuning", [] { return &tuning; }, nb::rv_policy::reference);
}

void prepared(QpSolver& self) { require(self.kkt.ldl().has_value(), "prepare() must come first"); }

}  // namespace

void bind_subproblem(nb::module_& module) {
  bind_ldl(module);
  bind_step(module);
  nb::exception<OutOfTime>(module, "OutOfTime");
  module.attr("SOLVED") = int(Outcome::kSolved);
  module.attr("WRONG_INERTIA") = int(Outcome::kWrongInertia);
  module.attr("GAVE_UP") = int(Outcome::kGaveUp);

  nb::class_<QpSolver> qp(module, "Qp");
  qp.def(
        "__init__",
        [](QpSolver* self, int m, Given<int> jacobian_start, Given<int> jacobian_row,
           Given<int> hessian_start, Given<int> hessian_row, int largest_block, int memory) {
          Pattern jacobian = pattern(m, jacobian_start, jacobian_row);
          const Pattern hessian = pattern(jacobian.columns(), hessian_start, hessian_row);
          new (self) QpSolver(std::move(jacobian), hessian, largest_block, memory, python_means());
        },
        "m"_a, "jacobian_start"_a, "jacobian_row"_a, "hessian_start"_a, "hessian_row"_a, "largest_block"_a,
        "memory"_a = 0)
      .def("set_hessian",
           [](QpSolver& self, Given<double> values) {
             require(values.size() == static_cast<size_t>(self.layout.given.entries()),
                     "the Hessian has the wrong length");
             self.layout.scatter(values.data(), Vector(self.n, 1).data(), 1, self.hessian_values());
             self.hessian_replaced();
           })
      .def(
          "prepare", [](QpSolver& self) { self.kkt.prepare(); }, Unlocked())
      .def("set_time_limit", [](QpSolver& self, double seconds,
                                double cpu_seconds) { self.kkt.poll = Interrupts(seconds, cpu_seconds); })
      .def(
          "active_set",
          [](QpSolver& self, int most_steps, int most_swaps) {
            return prepared(self), int(self.active_set(most_steps, most_swaps));
          },
          Unlocked())
      .def(
          "interior_point",
          [](QpSolver& self, double barrier, double forcing) {
            return prepared(self), int(self.interior_point(barrier, forcing));
          },
          Unlocked())
      .def(
          "resume_interior_point",
          [](QpSolver& self, double forcing) { return int(self.resume_interior_point(forcing)); }, Unlocked())
      .def_prop_ro("updates", &QpSolver::updates)
      .def_ro("step", &QpSolver::step)
      .def_ro("penalty", &QpSolver::penalty)
      .def_ro("penalty_changed", &QpSolver::penalty_changed)
      .def_rw("proved_convex", &QpSolver::proved_convex)
      .def_ro("convexified", &QpSolver::convexified)
      .def_rw("may_convexify", &QpSolver::may_convexify)
      .def_prop_ro("hubs", [](QpSolver& self) { return self.layout.hubs; })
      .def(
          "negative_curvature", [](QpSolver& self) { return prepared(self), self.negative_curvature(); },
          Unlocked())
      .def("convexify", [](QpSolver& self, double share) { return self.clip_eigenvalues(share); })
      .def("poll", [](QpSolver& self) { self.kkt.poll(); })
      .def_rw("proximal", &QpSolver::proximal)
      .def_rw("dual_regularisation", &QpSolver::dual_regularisation)
      .def_rw("shift", &QpSolver::shift)
      .def_prop_rw(
          "factorisations", [](QpSolver& self) { return self.kkt.factorisations; },
          [](QpSolver& self, int count) { self.kkt.factorisations = count; })
      .def_prop_ro("flops", [](QpSolver& self) { return prepared(self), self.kkt.ldl()->flops(); })
      .def_prop_ro("has_loose_variables", [](QpSolver& self) { return !self.layout.loose.empty(); })
      .def_prop_ro("jacobian",
                   [](QpSolver& self) {
                     return Array<double>(self.jacobian_values(), {size_t(self.jacobian.entries())});
                   })
      .def_prop_ro(
          "d", [](QpSolver& self) { return owned(self.solution.d); }, nb::rv_policy::move)
      .def_prop_ro("lam", [](QpSolver& self) { return owned(self.solution.lam); }, nb::rv_policy::move);
  for (auto [name, member] : {std::pair{"gradient", &Qp::gradient},
                              {"lower", &Qp::lower},
                              {"upper", &Qp::upper},
                              {"value", &Qp::value},
                              {"row_lower", &Qp::row_lower},
                              {"row_upper", &Qp::row_upper},
                              {"low", &Qp::low},
                              {"high", &Qp::high}})
    qp.def_prop_ro(name, [member = member](QpSolver& self) { return view(self.*member); });
}

}  // namespace penalty
