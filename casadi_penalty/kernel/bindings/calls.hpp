// The loop's calls to the model and to the subproblem, counted and timed.
#pragma once

#include <chrono>

#include "bindings/arrays.hpp"
#include "sqp/merit.hpp"

namespace penalty {

// Fill an array from a float, a list of floats or a contiguous array of as many. Returns false for anything
// else.
inline bool fill(double* to, size_t size, PyObject* value) {
  if (PyFloat_CheckExact(value)) return std::fill_n(to, size, PyFloat_AS_DOUBLE(value)), true;
  if (PyList_CheckExact(value)) {
    if (size_t(PyList_GET_SIZE(value)) != size) return false;
    for (size_t k = 0; k < size; ++k) {
      PyObject* entry = PyList_GET_ITEM(value, k);
      if (!PyFloat_CheckExact(entry)) return false;
      to[k] = PyFloat_AS_DOUBLE(entry);
    }
    return true;
  }
  Py_buffer buffer;
  if (PyObject_GetBuffer(value, &buffer, PyBUF_ND | PyBUF_FORMAT) != 0) return PyErr_Clear(), false;
  const bool fits =
      buffer.ndim == 1 && size_t(buffer.shape[0]) == size && std::strcmp(buffer.format, "d") == 0;
  if (fits && size) std::memmove(to, buffer.buf, size * sizeof(double));
  PyBuffer_Release(&buffer);
  return fits;
}

class Calls {
 public:
  struct Meter {
    int calls = 0;
    double seconds = 0;
  };
  Meter values, gradients, hessians, subproblems;
  // What the model raised at the latest trial point, or None.
  nb::object exception = nb::none();
  Vector undefined;  // the latest trial point that had no value or no gradient

  // `functions` is a Functions with the parameters `p`. Its methods raise `error` where the model fails.
  Calls(Iterate& iterate, Merit& merit, nb::object functions, Buffer p, nb::object error)
      : iterate_(iterate),
        model_(iterate.model),
        merit_(merit),
        functions_(functions),
        error_(error),
        p_(p) {}

  bool load(nb::tuple values) {
    Point& point = iterate_.point;
    Vector* arrays[] = {&point.x,    nullptr,      &model_.lbx, &model_.ubx, &model_.lbg,
                        &model_.ubg, &point.lam_x, &point.lam,  &model_.soft};
    require(values.size() == std::size(arrays), "there must be a value for each argument");
    for (size_t k = 0; k < std::size(arrays); ++k) {
      Vector* to = arrays[k];
      if (!fill(to ? to->data() : p_.data(), to ? to->size() : p_.size(), PyTuple_GET_ITEM(values.ptr(), k)))
        return false;
    }
    return iterate_.arguments_valid();
  }

  // A run starts.
  void begin(bool restoring, bool continues) {
    merit_.cost_weight = !restoring, iterate_.continues = continues, undefined_at_ = -1;
  }

  // Whether one of the last few steps led out of the model's domain.
  bool is_near_undefined() const {
    return undefined_at_ >= 0 && 2 * (subproblems.calls - undefined_at_) <= tuning.still_iterations;
  }

  // Each evaluates at the trial point, and returns whether the model exists there.
  bool evaluate_values() { return note(evaluate(names_[0], values) && iterate_.values_finite()); }
  bool evaluate_gradients() { return differentiate(names_[1], gradients); }
  bool evaluate_hessian() { return differentiate(names_[2], hessians); }

  // The same for a point that is no candidate. x is the trial point again afterwards.
  void probe() {
    if (!evaluate(names_[0], values)) std::fill_n(model_.g, model_.m, std::nan(""));
    std::copy(iterate_.point.x.begin(), iterate_.point.x.end(), model_.x);
  }

  bool solve_subproblem(bool as_posed) {
    const Timer timer(subproblems);
    const nb::gil_scoped_release unlocked;
    return (as_posed ? iterate_.qp.solve_as_posed() : iterate_.qp.solve()) == Outcome::kSolved;
  }

  // The figures since the last call, under CasADi's names.
  nb::dict take_effort() {
    nb::dict effort;
    const Meter* meters[] = {&values, &gradients, &hessians, &subproblems};
    for (int k = 0; k < 4; ++k) effort[keys_[k]] = meters[k]->calls;
    effort[keys_[4]] = std::exchange(iterate_.qp.kkt.factorisations, 0);
    for (int k = 0; k < 4; ++k) effort[keys_[5 + k]] = meters[k]->seconds;
    values = gradients = hessians = subproblems = {};
    return effort;
  }

 private:
  struct Timer {
    using Clock = std::chrono::steady_clock;
    Meter& meter;
    Clock::time_point started = Clock::now();
    explicit Timer(Meter& meter_) : meter(meter_) {}
    ~Timer() {
      ++meter.calls, meter.seconds += std::chrono::duration<double>(Clock::now() - started).count();
    }
  };

  static nb::object interned(const char* text) { return nb::steal(PyUnicode_InternFromString(text)); }

  // The method is looked up each time, since compiling replaces it.
  bool evaluate(nb::handle name, Meter& meter) {
    const Timer timer(meter);
    exception = nb::none();
    try {
      functions_.attr(name)();
      return true;
    } catch (nb::python_error& error) {
      if (!error.matches(error_)) throw;
      exception = nb::str(error.value());
      return false;
    }
  }

  bool differentiate(nb::handle name, Meter& meter) {
    const bool evaluated = evaluate(name, meter);
    if (merit_.cost_weight == 0)
      std::fill_n(model_.gradient, model_.n, 0.0), std::fill_n(model_.hessian, model_.hessian_entries, 0.0);
    return note(evaluated && iterate_.derivatives_finite());
  }

  bool note(bool exists) {
    if (!exists) undefined.assign(model_.x, model_.x + model_.n), undefined_at_ = subproblems.calls;
    return exists;
  }

  Iterate& iterate_;
  Model& model_;
  Merit& merit_;
  nb::object functions_, error_;
  Buffer p_;
  int undefined_at_ = -1;  // how many subproblems came before `undefined`
  nb::object names_[3] = {interned("evaluate_values"), interned("evaluate_gradients"),
                          interned("evaluate_hessian")};
  nb::object keys_[9] = {
      interned("n_call_nlp_fg"),     interned("n_call_nlp_jac_fg"),    interned("n_call_nlp_hess_l"),
      interned("n_call_subproblem"), interned("n_call_factorisation"), interned("t_wall_nlp_fg"),
      interned("t_wall_nlp_jac_fg"), interned("t_wall_nlp_hess_l"),    interned("t_wall_subproblem")};
};

}  // namespace penalty
