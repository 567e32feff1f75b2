// A hollow node (an equality row) has no diagonal to pivot on. This finds each a variable of its own, with
// which it makes a good 2×2 pivot whatever the Hessian holds.
#pragma once

#include "linalg/graph.hpp"

namespace penalty::analysis {

// Karp and Sipser's greedy matching, on the strongest edges first. A row with one candidate left takes it at
// once, so the initial conditions pass along a chain, and each row gets the state that it defines.
class Matching {
 public:
  Indices partner;  // or -1

  explicit Matching(const Graph& graph)
      : partner(graph.columns(), -1), graph_(graph), choices_(graph.columns()), largest_(graph.columns()) {
    for (int v = 0; v < graph.columns(); ++v)
      for (int k = graph.start[v]; k < graph.start[v + 1]; ++k)
        if (graph.eligible[graph.row[k]]) largest_[v] = std::max(largest_[v], graph.weight[k]);
    for (float share : kShares) match(share);
  }

 private:
  // Of a row's largest weight, in each round.
  static constexpr float kShares[] = {0.7f, 0.1f, 1e-3f, 0};

  // Calls visit(w, weight) for the unmatched nodes that v could be matched with.
  template <class Visit>
  void for_candidates(int v, const Visit& visit) const {
    for (int k = graph_.start[v]; k < graph_.start[v + 1]; ++k) {
      const int w = graph_.row[k], row = graph_.hollow[v] ? v : w;
      if (partner[w] < 0 && graph_.hollow[row] && graph_.eligible[v + w - row] &&
          graph_.weight[k] >= share_ * largest_[row])
        visit(w, graph_.weight[k]);
    }
  }

  // Use the edges with at least this share of their row's largest weight.
  void match(float share) {
    share_ = share;
    const int n = graph_.columns();
    std::fill(choices_.begin(), choices_.end(), 0);
    for (int v = 0; v < n; ++v)
      if (graph_.hollow[v] && partner[v] < 0)
        for_candidates(v, [&](int w, float) { ++choices_[v], ++choices_[w]; });
    forced_.clear();
    for (int v = 0; v < n; ++v)
      if (choices_[v] == 1 && graph_.hollow[v]) forced_.push_back(v);
    for (int v = 0, next = 0; v < n; ++v) {
      while (next < length(forced_)) choose_for(forced_[next++]);
      if (graph_.hollow[v]) choose_for(v);
    }
  }

  // The heaviest edge, with a preference for a variable that few other rows could take.
  void choose_for(int row) {
    if (partner[row] >= 0 || choices_[row] == 0) return;
    int best = -1;
    double best_score = -1;
    for_candidates(row, [&](int v, float weight) {
      const double score = weight * (1 + 1.0 / choices_[v]);
      if (score > best_score) best = v, best_score = score;
    });
    partner[row] = best, partner[best] = row;
    for_candidates(row, [&](int v, float) { --choices_[v]; });
    for_candidates(best, [&](int other, float) {
      if (--choices_[other] == 1) forced_.push_back(other);
    });
  }

  const Graph& graph_;
  Indices choices_, forced_;
  List<float> largest_;
  float share_ = 0;
};

// The graph in which each variable stands for its partner too. The partner is left with no edges.
inline Pattern contracted(const Graph& graph, const Indices& partner) {
  const int n = graph.columns();
  const auto leader = [&](int v) { return graph.hollow[v] && partner[v] >= 0 ? partner[v] : v; };
  Pattern result;
  result.rows = n, result.start.reserve(n + 1), result.row.reserve(graph.entries());
  Indices seen(n, -1);
  for (int v = 0; v < n; ++v) {
    seen[v] = v;
    for (int member : {v, partner[v]})
      if (member >= 0 && leader(v) == v)
        for (int w : graph[member])
          if (std::exchange(seen[leader(w)], v) != v) result.row.push_back(leader(w));
    result.start.push_back(result.entries());
  }
  return result;
}

}  // namespace penalty::analysis
