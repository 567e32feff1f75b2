// How the real-time step calls the model: in Python and in an export alike.
#pragma once

#include "common.hpp"

namespace penalty {

// Reads and writes arrays that it has been given beforehand. Returns false if the model reports failure.
struct Call {
  bool (*function)(void*);
  void* context;

  bool operator()() const { return function(context); }
};

// The program. `inputs` are x, the cost's weight, λ and p; `outputs` are f, g, ∇f, ∇g and the Hessian.
// If `outputs` is null, they share the memory of the factors, and Iteration::model says where that is.
struct Evaluators {
  double *inputs, *outputs;
  // What depends on p alone; f and g; and all the outputs.
  Call parameters, values, derivatives;
};

// A small function beside the program, from one array to another.
class Routine {
 public:
  struct Code {
    bool (*function)(const double*, double*, void*);
    void* context;
    int inputs, outputs;
  };
  Vector inputs, outputs;

  Routine(const Code& code, int input_size, int output_size)
      : inputs(input_size), outputs(output_size), code_(code) {
    require(code.inputs == input_size && code.outputs == output_size, "a routine does not fit its tables");
  }

  // Returns whether the outputs are finite.
  bool operator()() {
    return code_.function(inputs.data(), outputs.data(), code_.context) && all_finite(outputs);
  }

 private:
  Code code_;
};

}  // namespace penalty
