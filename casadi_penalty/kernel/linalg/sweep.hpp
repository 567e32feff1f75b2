// A Riccati sweep: the LDLᵀ of a KKT matrix whose rows define its states, by small dense products.
//
// A stage has defined variables y, their rows, and a rest w: its other pivots, then its border.
//
//     [ P   E   B ]
//     [ E   0   A ]    with E diagonal, so y = G w + t, where G = -E⁻¹A.
//     [ Bᵀ  Aᵀ  C ]
//
// Substituting leaves C + GᵀW + BᵀG, where W = P G + B, and the other pivots are taken from that. This needs
// a third of the work of pivoting on the pairs, and no pivot waits for another. It declines a matrix for
// which it would be inaccurate, such as one with a state held at a bound.
#pragma once

#include <optional>

#include "linalg/front.hpp"
#include "linalg/stages.hpp"

namespace penalty {

class Sweep {
 public:
  // Nothing, if the matrix has no stages or they take more than `most_cycles`. See analyse() for the rest.
  static std::optional<Sweep> plan(const analysis::Graph& graph, const Indices& row, const Indices& column,
                                   double most_cycles) {
    // A control that enters one row alone is best passed over, but a state may be no stronger than it.
    for (double share : {0.3, 1e-3}) {
      const Stages stages(graph, share);
      Sweep sweep;
      if (stages.size() < kFewestStages || !sweep.lay_out(graph, stages, most_cycles)) continue;
      sweep.place_entries(stages, row, column);
      return sweep;
    }
    return std::nullopt;
  }

  // Returns the number of negative eigenvalues, as Ldl::factor does, or nothing if it declines.
  // The factors go to `store`, which has room() numbers, and must stay there for solve().
  std::optional<int> factor(const double* values, int most_negative, double* store) {
    for (int k : row_diagonals_)
      if (!(std::abs(values[k]) <= kNegligible)) return std::nullopt;
    for (int k : variable_diagonals_)
      if (!(std::abs(values[k]) <= analysis::Graph::kHuge)) return std::nullopt;
    store_ = store;
    const Move *entry = entries_.data(), *update = updates_.data();
    dense_.negative = pairs_;
    for (const Stage& stage : stages_) {
      std::fill(store + stage.p, store + stage.end, 0.0);
      for (const Move* end = entries_.data() + stage.entries_end; entry < end; ++entry)
        store[entry->to] += values[entry->from];
      for (const Move* end = updates_.data() + stage.updates_end; update < end; ++update)
        store[update->to] += store[update->from];
      dense_.pulse.spend(3.0 * stage.rest * stage.defined * stage.defined);
      if (!substitute(stage) || !take_other_pivots(stage)) return std::nullopt;
      if (dense_.negative > most_negative) break;
    }
    return dense_.negative;
  }

  Pulse& pulse() { return dense_.pulse; }
  size_t room() const { return room_; }

  // x ← A⁻¹ x
  void solve(double* x) {
    for (const Stage& stage : stages_) forward(stage, x);
    for (auto stage = stages_.rbegin(); stage != stages_.rend(); ++stage) backward(*stage, x);
  }

 private:
  static constexpr int kFewestStages = 4;
  // What a stage, a pivot and a flop cost, on the scale of analysis::Group.
  static constexpr double kStageCycles = 150, kPivotCycles = 15, kFlopCycles = 0.12;
  // The rows' diagonal is left out, which is an error of about itself times P. G is bounded as L would be.
  static constexpr double kNegligible = 1e-9, kMostError = 1e-7, kMostGrowth = 1e4;

  struct Stage {
    int defined, others, rest;
    int first_index;  // in index_: the defined variables, their rows, and the rest
    int first_other;
    // In the store. P and the vectors have rows of round_up(defined), and G, B, W and C of round_up(rest).
    int p, g, b, c, inverse, diagonal, end, w;
    int entries_end = 0, updates_end = 0;
    bool coupled = false;  // whether B has entries
  };
  struct Move {
    int from, to;
  };

  bool lay_out(const analysis::Graph& graph, const Stages& stages, double most_cycles) {
    stage_of_.resize(graph.columns());
    for (int k = 0; k < stages.size(); ++k)
      for (const Pattern* part : {&stages.defined, &stages.rows, &stages.others})
        for (int v : (*part)[k]) stage_of_[v] = k;
    Indices mark(graph.columns(), -1);
    stages_.reserve(stages.size());
    int64_t used = 0;
    int others = 0, widest = 0;
    for (int k = 0, old_border = 0; k < stages.size(); ++k) {
      Stage& stage = stages_.emplace_back();
      stage.first_index = length(index_), stage.first_other = others;
      stage.defined = stages.defined[k].size(), stage.others = stages.others[k].size();
      for (const Pattern* part : {&stages.defined, &stages.rows, &stages.others})
        index_.insert(index_.end(), (*part)[k].begin(), (*part)[k].end());
      const int border = length(index_);
      const auto add = [&](int v) {
        if (stage_of_[v] > k && std::exchange(mark[v], k) != k) index_.push_back(v);
      };
      for (int i = old_border; i < border; ++i) {
        add(index_[i]);
        if (i >= stage.first_index)
          for (int v : graph[index_[i]]) add(v);
      }
      old_border = border;
      stage.rest = stage.others + length(index_) - border;
      const int64_t s = stage.defined, r = stage.rest, across = round_up(stage.defined),
                    along = round_up(stage.rest);
      const double flops = static_cast<double>(r) * (2 * s * s + (s + stage.others) * r) + s * s;
      most_cycles -= kStageCycles + kPivotCycles * (s + stage.others) + kFlopCycles * flops;
      const int64_t needed = s * (across + 3 * along) + along * (r + kLanes) + 2 * across;
      if (most_cycles < 0 || used + needed > std::numeric_limits<int>::max()) return false;
      const auto take = [&](int64_t size) { return static_cast<int>(std::exchange(used, used + size)); };
      stage.w = take(s * along), stage.p = take(s * across), stage.g = take(s * along),
      stage.b = take(s * along);
      stage.inverse = take(across), stage.diagonal = take(across), stage.c = take(along * r);
      stage.end = take(0);
      pairs_ += stage.defined, others += stage.others;
      widest = std::max({widest, round_up(stage.defined), round_up(stage.rest)});
    }
    // A front's spare columns lie in the later stages, which are filled afterwards.
    room_ = used + widest * kLanes;
    local_.reserve(3 * widest), dense_.reserve(widest);
    widest_ = widest;
    order_.resize(others), diagonal_.resize(others + 1), coupling_.resize(others + 1);
    return true;
  }

  void place_entries(const Stages& stages, const Indices& row, const Indices& column) {
    Indices entry_stage(row.size(), -1), local(stage_of_.size());
    for (int k = 0; k < length(row); ++k)
      if (row[k] >= 0) entry_stage[k] = std::min(stage_of_[row[k]], stage_of_[column[k]]);
    const Pattern entries = Pattern::members(stages.size(), entry_stage);
    entries_.reserve(entries.entries() + entries.entries() / 4);
    for (int k = 0; k < stages.size(); ++k) {
      Stage& stage = stages_[k];
      const int s = stage.defined, across = round_up(s), along = round_up(stage.rest);
      for (int i = 0; i < 2 * s + stage.rest; ++i) local[index_[stage.first_index + i]] = i;
      const auto place = [&](List<Move>& moves, int from, int one, int other) {
        const auto [j, i] = std::minmax(local[one], local[other]);
        const int w = i - 2 * s;
        stage.coupled |= j < s && w >= 0;
        if (i < s && i != j) moves.push_back({from, stage.p + i * across + j});
        moves.push_back({from, i < s       ? stage.p + j * across + i
                               : w < 0     ? (j < s ? stage.inverse : stage.diagonal) + i - s
                               : j < s     ? stage.b + j * along + w
                               : j < 2 * s ? stage.g + (j - s) * along + w
                                           : stage.c + (j - 2 * s) * along + w});
      };
      for (int e : entries[k]) {
        place(entries_, e, row[e], column[e]);
        if (row[e] == column[e] && local[row[e]] < 2 * s)
          (local[row[e]] < s ? variable_diagonals_ : row_diagonals_).push_back(e);
      }
      if (k > 0) {
        const Stage& child = stages_[k - 1];
        const int* rest = index_.data() + child.first_index + 2 * child.defined;
        for (int j = child.others; j < child.rest; ++j)
          for (int i = j; i < child.rest; ++i)
            place(updates_, child.c + j * round_up(child.rest) + i, rest[i], rest[j]);
      }
      stage.entries_end = length(entries_), stage.updates_end = length(updates_);
    }
    stage_of_ = Indices();
    freeze(entries_, updates_, index_, row_diagonals_, variable_diagonals_);
  }

  // Returns whether substituting is accurate.
  bool substitute(const Stage& stage) {
    const int s = stage.defined, across = round_up(s), along = round_up(stage.rest);
    double *base = store_, *g = base + stage.g, *inverse = base + stage.inverse;
    const double *p = base + stage.p, *b = base + stage.b;
    Pack growth{};
    for (int i = 0; i < s; ++i) {
      const double factor = inverse[i] = 1 / inverse[i];
      if (!(std::abs(p[i * across + i] * base[stage.diagonal + i]) * factor * factor <= kMostError))
        return false;
      for (double *at = g + i * along, *end = at + along; at < end; at += kLanes) {
        const Pack value = load(at) * -factor;
        store(at, value);
        growth = larger(magnitude(value), growth);
      }
    }
    if (!(lane_max(growth) <= kMostGrowth)) return false;
    double *w = base + stage.w, *c = base + stage.c;
    add_product({g, p, b, w, along, across, s}, s, false);
    add_product({g, w, c, c, along, along, s}, stage.rest, true);
    if (stage.coupled) add_product({b, g, c, c, along, along, s}, stage.rest, true);
    return true;
  }

  // Returns whether every one was stable; here none can be passed on.
  bool take_other_pivots(const Stage& stage) {
    if (stage.others == 0) return true;
    int* order = &order_[stage.first_other];
    std::iota(order, order + stage.others, 0);
    return stage.others == dense_.factor(store_ + stage.c, stage.rest, stage.others,
                                         stage.others < stage.rest ? stage.others : 0, order,
                                         &diagonal_[stage.first_other], &coupling_[stage.first_other]);
  }

  // to[j][i] = from[j][i] + Σₜ x[t][i] y[t][j]. Rows of y are `y_stride` apart, and all others `stride`.
  struct Product {
    const double *x, *y, *from;
    double* to;
    int stride, y_stride, depth;
  };

  template <int kColumns, int kPacks>
  static void add_tile(const Product& product, int i, int j) {
    const int stride = product.stride, first = j * stride + i;
    Pack sum[kColumns][kPacks];
    for (int c = 0; c < kColumns; ++c)
      for (int p = 0; p < kPacks; ++p) sum[c][p] = load(product.from + first + c * stride + p * kLanes);
    const double *x = product.x + i, *y = product.y + j;
    for (int t = product.depth; t > 0; --t, x += stride, y += product.y_stride)
      for (int c = 0; c < kColumns; ++c)
        for (int p = 0; p < kPacks; ++p) sum[c][p] += load(x + p * kLanes) * y[c];
    double* to = product.to + first;
    for (int c = 0; c < kColumns; ++c)
      for (int p = 0; p < kPacks; ++p) store(to + c * stride + p * kLanes, sum[c][p]);
  }

  template <int kColumns>
  static void add_columns(const Product& product, int i, int j) {
    for (; i + 2 * kLanes <= product.stride; i += 2 * kLanes) add_tile<kColumns, 2>(product, i, j);
    if (i < product.stride) add_tile<kColumns, 1>(product, i, j);
  }

  static void add_product(const Product product, int columns, bool lower) {
    int j = 0;
    for (; j + kLanes <= columns; j += kLanes) add_columns<kLanes>(product, lower ? j : 0, j);
    for (; j < columns; ++j) add_columns<1>(product, lower ? round_down(j) : 0, j);
  }

  // Leaves t in place of the rows' entries, and D⁻¹L⁻¹ of the reduced right-hand side in place of the other
  // pivots', in the order in which those were taken.
  void forward(const Stage& stage, double* x) {
    const int s = stage.defined, along = round_up(stage.rest), others = stage.others;
    const int *defined = &index_[stage.first_index], *rows = defined + s, *rest = rows + s;
    const double *base = store_, *g = base + stage.g, *w = base + stage.w;
    double *y = local_.data(), *a = y + widest_, *t = a + widest_;
    for (int i = 0; i < s; ++i) a[i] = x[defined[i]], t[i] = x[rows[i]] *= base[stage.inverse + i];
    for (int j = 0; j < along; j += kLanes) {
      Pack plus{}, minus{};
      for (int i = 0; i < s; ++i)
        plus += load(g + i * along + j) * a[i], minus += load(w + i * along + j) * t[i];
      store(y + j, plus - minus);
    }
    if (others > 0) {
      const int* order = &order_[stage.first_other];
      for (int k = 0; k < others; ++k) a[k] = y[order[k]] + x[rest[order[k]]];
      std::copy_n(a, others, y);
      forward_substitute(base + stage.c, along, others, y);
      const double *d = &diagonal_[stage.first_other], *e = &coupling_[stage.first_other];
      for (int k = 0; k < others; ++k)
        x[rest[k]] = d[k] * y[k] + (k + 1 < others ? e[k] * y[k + 1] : 0) + (k ? e[k - 1] * y[k - 1] : 0);
    }
    for (int k = others; k < stage.rest; ++k) x[rest[k]] += y[k];
  }

  void backward(const Stage& stage, double* x) {
    const int s = stage.defined, across = round_up(s), along = round_up(stage.rest);
    const int *defined = &index_[stage.first_index], *rows = defined + s, *rest = rows + s;
    const double *base = store_, *g = base + stage.g, *w = base + stage.w, *p = base + stage.p;
    double *y = local_.data(), *t = y + widest_;
    gather(x, rest, 0, stage.rest, y);
    if (stage.others > 0) {
      back_substitute(base + stage.c, along, stage.others, y);
      const int* order = &order_[stage.first_other];
      for (int k = 0; k < stage.others; ++k) x[rest[order[k]]] = y[k];
      for (int k = 0; k < stage.others; ++k) y[k] = x[rest[k]];
    }
    gather(x, rows, 0, s, t);
    for (int i = 0; i < s; ++i, g += along, w += along, p += across) {
      Pack moved{}, pulled{};
      for (int j = 0; j < along; j += kLanes)
        moved += load(g + j) * load(y + j), pulled += load(w + j) * load(y + j);
      for (int j = 0; j < across; j += kLanes) pulled += load(p + j) * load(t + j);
      x[rows[i]] = (x[defined[i]] - lane_sum(pulled)) * base[stage.inverse + i];
      x[defined[i]] = t[i] + lane_sum(moved);
    }
  }

  List<Stage> stages_;
  // From the caller's values into the store, and from each stage's Schur complement into the next stage.
  List<Move> entries_, updates_;
  Indices index_, stage_of_, row_diagonals_, variable_diagonals_;
  // The other pivots: the order in which each stage's were taken, and D⁻¹.
  Indices order_;
  Vector diagonal_, coupling_;
  int pairs_ = 0, widest_ = 0;
  FrontFactoriser dense_;
  size_t room_ = 0;
  double* store_ = nullptr;
  Arena local_;
};

}  // namespace penalty
