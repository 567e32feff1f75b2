// Runs the compiled pieces of an exported model, from constant tables. See eval/loop.hpp for what they mean.
#pragma once

#include "eval/operations.hpp"

namespace penalty {

// The numbers that a piece works on at once. Without vector instructions, four would only make four times the
// code.
#if defined(__SSE2__) || defined(__aarch64__)
using Lanes = Pack;
#else
using Lanes = double;
#endif

// pair[0] ← the result of one of these operations, so that no other is linked in.
template <int... kUsed>
void call_among([[maybe_unused]] int operation, [[maybe_unused]] Lanes* pair) {
  ((operation == kUsed && (call_on<kUsed>(pair), true)) || ...);
}

template <class Index>
struct StaticLoop {
  void (*piece)(const Lanes*, Lanes*, Lanes*, void (*)(int, Lanes*));
  void (*call)(int, Lanes*);
  int count, inputs, outputs;
  const Index *gather, *scatter;

  // `file` has room for the piece's inputs, outputs and scratch.
  void run(const double* source, double* target, double* file) const {
    constexpr int kWidth = sizeof(Lanes) / sizeof(double);
    Lanes *given = reinterpret_cast<Lanes*>(file), *results = given + inputs;
    for (int first = 0; first < count; first += kWidth) {
      const int last = std::min(kWidth, count - first) - 1;
      const Index *from = gather + first, *to = scatter + first;
      for (int k = 0; k < inputs; ++k, from += count) fetch(source, from, last, given[k]);
      piece(given, results, results + outputs, call);
      for (int k = 0; k < outputs; ++k, to += count)
        for (int lane = 0; lane <= last; ++lane) target[to[lane]] += file[(inputs + k) * kWidth + lane];
    }
  }

 private:
  static void fetch(const double* source, const Index* from, int, double& to) { to = source[*from]; }
  static void fetch(const double* source, const Index* from, int last, Pack& to) {
    to = Pack{source[from[0]], source[from[std::min(1, last)]], source[from[std::min(2, last)]],
              source[from[last]]};
  }
};

}  // namespace penalty
