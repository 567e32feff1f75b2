// Finds, in the graph of a KKT matrix, stages that a Riccati sweep can eliminate one after another.
//
// An equality row defines a variable that no other remaining row has, as the last step of a simulation
// defines the last state. Taking such pairs away frees the next ones, and each round is a stage.
#pragma once

#include "linalg/graph.hpp"

namespace penalty {

struct Stages {
  // Column k: the variables that stage k defines, their rows in the same order, and its other pivots.
  Pattern defined, rows, others;

  int size() const { return defined.columns(); }

  // Empty unless every hollow row finds a variable with at least `share` of its largest weight.
  // A variable that is pinned defines nothing.
  Stages(const analysis::Graph& graph, double share) {
    const int n = graph.columns();
    Indices uses(n), stage(n, -1), round, next;
    for (int r = 0; r < n; ++r) {
      if (!graph.hollow[r]) continue;
      round.push_back(r);
      for (int v : graph[r]) {
        if (graph.hollow[v]) return;
        ++uses[v];
      }
    }
    const int wanted = length(round);
    Pattern variables, equations;
    for (int k = 0; !round.empty(); ++k, round.swap(next), next.clear()) {
      for (int r : round) {
        const int v = stage[r] < 0 ? partner(graph, r, uses, share) : -1;
        if (v < 0) continue;
        stage[r] = stage[v] = k;
        variables.row.push_back(v), equations.row.push_back(r);
      }
      if (variables.entries() == variables.start.back()) break;
      variables.start.push_back(variables.entries()), equations.start.push_back(equations.entries());
      for (int r : equations[k]) {
        for (int v : graph[r]) {
          if (--uses[v] == 0 && stage[v] < 0) stage[v] = k;
          if (uses[v] != 1) continue;
          for (int other : graph[v])
            if (graph.hollow[other]) next.push_back(other);
        }
      }
    }
    if (wanted == 0 || equations.entries() < wanted) return;

    // What no equality touches, such as an inequality row, goes with the first of its neighbours to go.
    const int last = variables.columns() - 1;
    Indices other_stage(stage);
    for (int v = 0; v < n; ++v) {
      if (stage[v] >= 0) continue;
      other_stage[v] = last;
      for (int w : graph[v])
        if (stage[w] >= 0) other_stage[v] = std::min(other_stage[v], stage[w]);
    }
    for (int k = 0; k < wanted; ++k) other_stage[variables.row[k]] = other_stage[equations.row[k]] = -1;
    others = Pattern::members(last + 1, other_stage);
    defined = std::move(variables), rows = std::move(equations);
  }

 private:
  static int partner(const analysis::Graph& graph, int r, const Indices& uses, double share) {
    int best = -1;
    double largest = 0, best_weight = 0;
    for (int k = graph.start[r]; k < graph.start[r + 1]; ++k) {
      const int v = graph.row[k];
      largest = std::max<double>(largest, graph.weight[k]);
      if (uses[v] == 1 && !graph.pinned[v] && graph.weight[k] > best_weight)
        best = v, best_weight = graph.weight[k];
    }
    return best_weight >= share * largest ? best : -1;
  }
};

}  // namespace penalty
