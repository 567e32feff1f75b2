// The recursion hidden in a model's equality rows: which variable each row determines, and in what order.
// For a transcribed control problem these are the states, stage by stage. Nothing here knows of stages.
#pragma once

#include "sqp/model.hpp"

namespace penalty {

class Recursion {
 public:
  // Column i lists the Jacobian's entries in row i; `column` gives each entry's variable.
  Pattern entries;
  Indices column;
  // The row that determines each variable, and the reverse; or -1.
  Indices row_of, variable_of;
  // Sets of rows that must be solved together. Each needs only those before it.
  List<Indices> blocks;

  // `first` and `second` are the Jacobian's values at two points, which tells the constant ones.
  Recursion(const Model& model, const Pattern& jacobian, const double* first, const double* second)
      : entries(Pattern::members(model.m, jacobian.row)),
        column(jacobian.entries()),
        model_(model),
        jacobian_(jacobian),
        pin_(model.n, -1),
        usable_(model.m) {
    for (int j = 0; j < model.n; ++j)
      std::fill(column.begin() + jacobian.start[j], column.begin() + jacobian.start[j + 1], j);
    const Indices wanted = rank_variables(first, second);
    for (int round = 0; round < kMostCuts; ++round) {
      match(wanted);
      find_blocks();
      // A row that ties the end to the start, as periodicity does, closes the whole chain into one block.
      bool cut = false;
      for (const Indices& block : blocks)
        if (length(block) > kLargestBlock)
          usable_[*std::max_element(block.begin(), block.end())] = 0, cut = true;
      if (!cut) return;
    }
    blocks.clear();
  }

 private:
  // Blocks are solved densely; collocation's have the states times the degree.
  static constexpr int kLargestBlock = 160, kMostCuts = 16;

  bool pinned(int j) const { return pin_[j] >= 0 || model_.lbx[j] == model_.ubx[j]; }
  bool boxed(int j) const {
    return !pinned(j) && std::isfinite(model_.lbx[j]) && std::isfinite(model_.ubx[j]);
  }

  // A state usually leads a row: it is the last variable there whose slope is constant, or about 1. A control
  // seldom does, and is usually boxed in. A pinned variable that leads no row is an initial value.
  Indices rank_variables(const double* first, const double* second) {
    const auto constant = [&](int k) { return first[k] != 0 && first[k] == second[k]; };
    const auto about_one = [](double v) { return std::abs(std::abs(v) - 1) < 0.4; };
    const auto merit = [&](int k) {
      return 3 * (about_one(first[k]) && about_one(second[k])) + 2 * constant(k);
    };
    for (int i = 0; i < model_.m; ++i) {
      if (model_.lbg[i] != model_.ubg[i] || !model_.is_hard(i)) continue;
      usable_[i] = entries[i].size() > 1;
      if (entries[i].size() == 1) pin_[column[*entries[i].begin()]] = i;
    }
    List<char> leads(model_.n), linear(model_.n);
    for (int i = 0; i < model_.m; ++i) {
      if (!usable_[i]) continue;
      int best = 0, lead = -1;
      bool any_open = false;
      for (int k : entries[i]) best = std::max(best, merit(k)), linear[column[k]] |= constant(k);
      for (int k : entries[i]) any_open |= merit(k) == best && !boxed(column[k]) && !pinned(column[k]);
      for (int k : entries[i])
        if (merit(k) == best && !(any_open && boxed(column[k]))) lead = column[k];
      if ((usable_[i] = best > 0)) leads[lead] = 1;
    }
    const auto score = [&](int j) { return 4 * leads[j] + 3 * !boxed(j) + linear[j]; };
    Indices wanted;
    for (int j = model_.n - 1; j >= 0; --j)
      if (leads[j] || !pinned(j)) wanted.push_back(j);
    std::stable_sort(wanted.begin(), wanted.end(), [&](int a, int b) { return score(a) > score(b); });
    return wanted;
  }

  // Give each variable in turn a row, if others can make way by a chain of exchanges.
  void match(const Indices& wanted) {
    row_of.assign(model_.n, -1);
    variable_of.assign(model_.m, -1);
    Indices reached_from(model_.m, -1), queue, seen;
    for (int start : wanted) {
      int free_row = -1;
      queue.assign(1, start), seen.clear();
      for (size_t next = 0; next < queue.size() && free_row < 0; ++next)
        for (int i : jacobian_[queue[next]]) {
          if (!usable_[i] || reached_from[i] >= 0) continue;
          reached_from[i] = queue[next], seen.push_back(i);
          if (variable_of[i] < 0) {
            free_row = i;
            break;
          }
          queue.push_back(variable_of[i]);
        }
      // Rows that a failed search reached can never lead to a free one, so they stay marked.
      if (free_row < 0) continue;
      for (int i = free_row; i >= 0;) {
        const int j = variable_of[i] = reached_from[i];
        i = std::exchange(row_of[j], i);
      }
      for (int i : seen) reached_from[i] = -1;
    }
    for (int j = 0; j < model_.n; ++j)
      if (row_of[j] < 0 && pin_[j] >= 0) variable_of[row_of[j] = pin_[j]] = j;
  }

  // Tarjan's strongly connected components, without recursion.
  void find_blocks() {
    blocks.clear();
    const int done = model_.m + 1;
    Indices visit(model_.m), low(model_.m), cursor(entries.start), path, open;
    int clock = 0;
    const auto enter = [&](int i) { visit[i] = low[i] = ++clock, path.push_back(i), open.push_back(i); };
    for (int root = 0; root < model_.m; ++root) {
      if (variable_of[root] >= 0 && !visit[root]) enter(root);
      while (!path.empty()) {
        const int i = path.back();
        if (cursor[i] < entries.start[i + 1]) {
          const int needed = row_of[column[entries.row[cursor[i]]]];
          if (needed >= 0 && !visit[needed]) {
            enter(needed);
          } else {
            if (needed >= 0) low[i] = std::min(low[i], low[needed]);
            ++cursor[i];
          }
          continue;
        }
        path.pop_back();
        if (low[i] < visit[i]) continue;
        const auto first = std::find(open.rbegin(), open.rend(), i).base() - 1;
        for (int member : blocks.emplace_back(first, open.end())) low[member] = done;
        open.erase(first, open.end());
      }
    }
  }

  const Model& model_;
  const Pattern& jacobian_;
  // The row that holds each variable alone, or -1; and whether a row may determine one of several.
  Indices pin_;
  List<char> usable_;
};

}  // namespace penalty
