// The loops that evaluate one part of a model, on arrays shared with Python.
#pragma once

#include "bindings/arrays.hpp"
#include "eval/loop.hpp"
#include "eval/tape.hpp"

namespace penalty {

// target[first:last] ← base[first:last], plus what each loop and tape adds.
struct Program {
  Buffer source, target, base;
  int first, last, threads;
  List<Loop> loops;
  List<Tape> tapes;

  void run() { run_on(threads); }
  void run_on(int most_threads) {
    std::copy(base.data() + first, base.data() + last, target.data() + first);
    for (Loop& loop : loops) loop.run(source.data(), target.data(), most_threads);
    for (Tape& tape : tapes) tape.run(source.data(), target.data(), most_threads);
  }
};

}  // namespace penalty
