// Forward substitution through a Recursion, on the model's trial point.
//
// The model can only be evaluated whole. So each sweep takes Newton's step in the blocks whose inputs are
// final, and carries its effect through the later blocks linearly. Far fewer sweeps than stages then do.
#pragma once

#include "simulation/recursion.hpp"

namespace penalty {

class Substitution {
 public:
  Substitution(Model& model, const Pattern& jacobian, const double* first, const double* second)
      : model_(model), plan_(model, jacobian, first, second), place_(model.n, -1), change_(model.n) {
    start();
  }

  bool empty() const { return plan_.blocks.empty(); }
  const Indices& row_of() const { return plan_.row_of; }

  // Begin at the trial point.
  void start() {
    guess_.assign(model_.x, model_.x + model_.n);
    size_ = std::max(1.0, max_norm(guess_));
    final_.assign(model_.n, 1);
    for (const Indices& block : plan_.blocks)
      for (int i : block) final_[plan_.variable_of[i]] = 0, size_ = std::max(size_, std::abs(model_.lbg[i]));
    steps_.assign(plan_.blocks.size(), 0);
    looking_ahead_ = true;
  }

  // The model has raised. Take back what was only predicted; return whether there was any.
  bool retreat() {
    for (int j = 0; j < model_.n; ++j)
      if (!final_[j]) model_.x[j] = guess_[j];
    return std::exchange(looking_ahead_, false);
  }

  // The values and the Jacobian at the trial point are in the buffers. Returns whether all is final.
  bool sweep() {
    std::fill(change_.begin(), change_.end(), 0.0);
    bool finished = true;
    for (int b = 0; b < length(plan_.blocks); ++b) {
      const Indices& block = plan_.blocks[b];
      if (final_[plan_.variable_of[block[0]]]) continue;
      const bool ready = load(block);
      const bool usable = (ready || looking_ahead_) && solve(length(block));
      bool moved = false;
      for (int a = 0; a < length(block); ++a) {
        const int j = plan_.variable_of[block[a]];
        double& x = model_.x[j];
        double to = usable ? clip(x + right_[a], model_.lbx[j], model_.ubx[j]) : guess_[j];
        if (!(std::abs(to) <= (ready ? kOverflow : kAstray) * size_)) to = guess_[j];
        if (ready && (std::abs(to - x) <= kAccurate * std::abs(x) || steps_[b] == kMostSteps)) continue;
        change_[j] = to - x, x = to, moved = true;
      }
      steps_[b] += ready;
      const bool settled = ready && !moved;
      for (int i : block) final_[plan_.variable_of[i]] = settled;
      finished &= settled;
    }
    return finished;
  }

 private:
  // Beside the largest number in the guess: a value that means unstable dynamics, and a prediction that is
  // no use. Either gives way to the guess.
  static constexpr double kOverflow = 1e6, kAstray = 1e4;
  static constexpr double kAccurate = 1e-8;
  static constexpr int kMostSteps = 8;

  // Set up the block's linearised equations. Returns whether its inputs are final.
  bool load(const Indices& block) {
    const int size = length(block);
    matrix_.assign(size * size, 0), right_.resize(size);
    for (int a = 0; a < size; ++a) place_[plan_.variable_of[block[a]]] = a;
    bool ready = true;
    for (int a = 0; a < size; ++a) {
      right_[a] = model_.lbg[block[a]] - model_.g[block[a]];
      for (int k : plan_.entries[block[a]]) {
        const int j = plan_.column[k];
        if (place_[j] >= 0) matrix_[a * size + place_[j]] = model_.jacobian[k];
        ready &= place_[j] >= 0 || final_[j];
        if (change_[j] != 0) right_[a] -= model_.jacobian[k] * change_[j];
      }
    }
    for (int i : block) place_[plan_.variable_of[i]] = -1;
    return ready;
  }

  // Gaussian elimination with row exchanges. Returns whether the solution is finite.
  bool solve(int size) {
    const auto row = [&](int a) { return &matrix_[a * size]; };
    for (int c = 0; c < size; ++c) {
      int pivot = c;
      for (int a = c + 1; a < size; ++a)
        if (std::abs(row(a)[c]) > std::abs(row(pivot)[c])) pivot = a;
      if (pivot != c)
        std::swap_ranges(row(c), row(c) + size, row(pivot)), std::swap(right_[c], right_[pivot]);
      for (int a = c + 1; a < size; ++a) {
        if (row(a)[c] == 0) continue;
        const double factor = row(a)[c] / row(c)[c];
        for (int k = c + 1; k < size; ++k) row(a)[k] -= factor * row(c)[k];
        right_[a] -= factor * right_[c];
      }
    }
    for (int a = size - 1; a >= 0; --a)
      right_[a] = (right_[a] - dot(row(a) + a + 1, right_.data() + a + 1, size - a - 1)) / row(a)[a];
    return all_finite(right_);
  }

  Model& model_;
  Recursion plan_;
  Indices place_, steps_;
  Vector change_, guess_, matrix_, right_;
  List<char> final_;
  double size_ = 1;
  bool looking_ahead_ = true;
};

}  // namespace penalty
