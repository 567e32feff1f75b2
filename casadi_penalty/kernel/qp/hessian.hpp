// The subproblem's Hessian: small dense blocks, a sparse remainder and a low-rank term, in one array.
#pragma once

#include "linalg/sparse.hpp"
#include "qp/tuning.hpp"

namespace penalty {

// Blocks are the connected components of the pattern. A few variables that touch everything, such as a
// free final time, would fuse them all; these hubs are instead shared by every block that they touch.
class HessianLayout {
 public:
  Pattern blocks;  // column b: the variables of block b, whose full square starts at block_offset[b]
  Indices block_offset;
  Indices loose;                      // the variables of components too large for a block
  Indices row, column;                // of every value; row is -1 where the value mirrors another
  int sparse_offset = 0;              // the diagonal of the loose variables, then their other entries
  int low_rank_offset = 0, rank = 0;  // H gains u uᵀ - v vᵀ for each of `rank` pairs over `loose`
  int hubs = 0;                       // with more than a few, none is shared
  int n;
  Pattern given;

  // `lower` is the lower triangle. With `memory` > 0 it is for a quasi-Newton matrix: there are no hubs,
  // and the loose variables get a diagonal and that many low-rank pairs.
  HessianLayout(const Pattern& lower, int largest_block, int memory) : n(lower.columns()), given(lower) {
    require(lower.rows == n && largest_block >= 1 && memory >= 0, "the Hessian must be square");
    for (int j = 0; j < n; ++j)
      for (int i : lower[j]) require(i >= j, "the Hessian must be given by its lower triangle");
    const Indices hub = memory ? Indices(n) : find_hubs(lower, largest_block);
    form_blocks(lower, hub, largest_block);
    place_entries(lower, hub, memory == 0);
    low_rank_offset = length(row);
    find_runs();
    rank = loose.empty() ? 0 : memory;
    for (int k = 0; k < 2 * rank; ++k)
      for (int v : loose) row.push_back(n + k), column.push_back(v);
  }

  int size() const { return length(row); }
  void freeze() {
    penalty::freeze(blocks.start, blocks.row, block_offset, loose, row, column, given.start, given.row,
                    block_of_, blocks_with_.start, blocks_with_.row, moves_);
  }

  // values ← weight · S · entries · S, with S = diag(scale) and `entries` on the given pattern.
  void scatter(const double* entries, const double* scale, double weight, double* values) const {
    std::fill_n(values, size(), 0.0);
    for (const Move& m : moves_)
      values[m.to] = values[m.mirror] = entries[m.from] * (weight * scale[row[m.to]] * scale[column[m.to]]);
    for (const Share& s : shares_) values[s.to] *= s.fraction;
  }

  // y += H x
  void add_product(const double* values, const double* x, double* PENALTY_RESTRICT y) const {
    for (int b = 0; b < blocks.columns(); ++b) {
      const int size = blocks[b].size();
      const int* v = blocks[b].begin();
      const double* h = values + block_offset[b];
      int i = 0;
      for (; i + kLanes <= size; i += kLanes) {
        Pack sum{};
        for (int j = 0; j < size; ++j) sum += load(h + j * size + i) * x[v[j]];
        for (int k = 0; k < kLanes; ++k) y[v[i + k]] += sum[k];
      }
      for (; i < size; ++i) {
        double sum = 0;
        for (int j = 0; j < size; ++j) sum += h[i * size + j] * x[v[j]];
        y[v[i]] += sum;
      }
    }
    const int count = length(loose);
    for (int k = 0; k < count; ++k) y[loose[k]] += values[sparse_offset + k] * x[loose[k]];
    const auto add_entries = [&](int first, int end) {
      for (int k = first; k < end; ++k) {
        y[row[k]] += values[k] * x[column[k]];
        y[column[k]] += values[k] * x[row[k]];
      }
    };
    int next = sparse_offset + count;
    for (const Run& run : runs_) {
      add_entries(std::exchange(next, run.first + run.count), run.first);
      const int top = row[run.first], j = column[run.first];
      const Pack xj = broadcast(x[j]);
      Pack sum{};
      for (int k = 0; k < run.count; k += kLanes) {
        const Pack h = load(values + run.first + k);
        store(y + top + k, load(y + top + k) + h * xj), sum += h * load(x + top + k);
      }
      y[j] += lane_sum(sum);
    }
    add_entries(next, low_rank_offset);
    for (int k = 0; k < 2 * rank; ++k) {
      const double* u = values + low_rank_offset + k * count;
      double along = 0;
      for (int i = 0; i < count; ++i) along += u[i] * x[loose[i]];
      if (k % 2) along = -along;
      for (int i = 0; i < count; ++i) y[loose[i]] += along * u[i];
    }
  }

 private:
  struct Move {
    int from, to, mirror;
  };
  struct Share {
    int to;
    double fraction;
  };
  // Neighbouring rows of one column are worth a vector loop from this count on.
  static constexpr int kShortestRun = 3 * kLanes;
  struct Run {
    int first, count;
  };

  void find_runs() {
    for (int k = sparse_offset + length(loose), end; k < low_rank_offset; k = end) {
      for (end = k + 1; end < low_rank_offset && column[end] == column[k] && row[end] == row[end - 1] + 1;)
        ++end;
      if (end - k >= kShortestRun) runs_.push_back({k, round_down(end - k)});
    }
  }

  Indices find_hubs(const Pattern& lower, int largest_block) {
    Indices degree(n), hub(n);
    for (int j = 0; j < n; ++j)
      for (int i : lower[j])
        if (i != j) ++degree[i], ++degree[j];
    for (int j = 0; j < n; ++j) hubs += hub[j] = degree[j] >= largest_block;
    return hubs <= tuning.most_hubs ? hub : Indices(n);
  }

  void form_blocks(const Pattern& lower, const Indices& hub, int largest_block) {
    Partition parts(n);
    Indices present(n), count(n), number(n, -1);
    for (int j = 0; j < n; ++j) {
      for (int i : lower[j]) {
        present[i] = present[j] = 1;
        if (!hub[i] && !hub[j]) parts.join(i, j);
      }
    }
    for (int j = 0; j < n; ++j) ++count[parts.find(j)];
    int total = 0;
    block_of_.assign(n, -1);
    for (int j = 0; j < n; ++j) {
      const int root = parts.find(j);
      if (!present[j] || hub[j] || count[root] > largest_block) continue;
      if (number[root] < 0) number[root] = total++;
      block_of_[j] = number[root];
    }
    List<std::pair<int, int>> members;
    Indices is_loose(n);
    for (int j = 0; j < n; ++j) {
      if (block_of_[j] >= 0) members.emplace_back(block_of_[j], j);
      is_loose[j] |= present[j] && !hub[j] && block_of_[j] < 0;
      for (int i : lower[j]) {
        if (!hub[i] && !hub[j]) continue;
        const int h = hub[i] ? i : j, other = i + j - h;
        if (block_of_[other] >= 0)
          members.emplace_back(block_of_[other], h);
        else if (other != h)
          is_loose[h] = is_loose[other] = 1;
      }
    }
    std::sort(members.begin(), members.end());
    members.erase(std::unique(members.begin(), members.end()), members.end());
    Indices block, variable;
    for (auto [b, v] : members) block.push_back(b), variable.push_back(v);
    blocks = Pattern::grouped(n, total, block, variable);
    blocks_with_ = Pattern::grouped(total, n, variable, block);
    for (int j = 0; j < n; ++j)
      if (is_loose[j]) loose.push_back(j);
  }

  void place_entries(const Pattern& lower, const Indices& hub, bool keep_sparse) {
    for (int b = 0; b < blocks.columns(); ++b) {
      block_offset.push_back(length(row));
      for (int j : blocks[b])
        for (int i : blocks[b]) row.push_back(i >= j ? i : -1), column.push_back(j);
    }
    sparse_offset = length(row);
    Indices diagonal(n, -1);
    for (int v : loose) diagonal[v] = length(row), row.push_back(v), column.push_back(v);
    if (!keep_sparse) return;
    const auto place = [&](int k, int b, int i, int j) {
      const auto at = [&](int v) {
        return int(std::lower_bound(blocks[b].begin(), blocks[b].end(), v) - blocks[b].begin());
      };
      const int size = blocks[b].size(), r = at(i), c = at(j);
      moves_.push_back({k, block_offset[b] + c * size + r, block_offset[b] + r * size + c});
    };
    for (int j = 0; j < n; ++j) {
      for (int k = lower.start[j]; k < lower.start[j + 1]; ++k) {
        const int i = lower.row[k], b = std::max(block_of_[i], block_of_[j]);
        if (b >= 0) {
          place(k, b, i, j);
        } else if (i != j) {
          moves_.push_back({k, length(row), length(row)});
          row.push_back(i), column.push_back(j);
        } else {
          const size_t first = moves_.size();
          if (diagonal[j] >= 0) moves_.push_back({k, diagonal[j], diagonal[j]});
          if (!hub[j]) continue;
          for (int shared : blocks_with_[j]) place(k, shared, j, j);
          for (size_t m = first; m < moves_.size(); ++m)
            shares_.push_back({moves_[m].to, 1.0 / (moves_.size() - first)});
        }
      }
    }
  }

  Indices block_of_;
  Pattern blocks_with_;
  List<Move> moves_;
  List<Share> shares_;
  List<Run> runs_;
};

}  // namespace penalty
