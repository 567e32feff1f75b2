// Runs the compiled pieces of an exported model, from constant tables. See eval/loop.hpp for what they mean.
#pragma once

#include "eval/operations.hpp"

namespace penalty {

struct StaticLoop {
  CompiledPiece piece;
  int count, inputs, outputs;
  const int *gather, *scatter;

  // `file` has room for the piece's inputs, outputs and scratch.
  void run(const double* source, double* target, Pack* file) const {
    Pack* results = file + inputs;
    for (int first = 0; first < count; first += kLanes) {
      const int last = std::min(kLanes, count - first) - 1;
      const int second = std::min(1, last), third = std::min(2, last);
      const int *from = gather + first, *to = scatter + first;
      for (int k = 0; k < inputs; ++k, from += count)
        file[k] = Pack{source[from[0]], source[from[second]], source[from[third]], source[from[last]]};
      piece(file, results, results + outputs, call_operation);
      for (int k = 0; k < outputs; ++k, to += count)
        for (int lane = 0; lane <= last; ++lane) target[to[lane]] += results[k][lane];
    }
  }
};

}  // namespace penalty
