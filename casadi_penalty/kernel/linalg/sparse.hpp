// Compressed sparse columns.
#pragma once

#include "common.hpp"

namespace penalty {

struct Pattern {
  int rows = 0;
  Indices start{0};  // column j owns entries start[j] to start[j + 1]
  Indices row;

  Pattern() = default;
  Pattern(int rows, Indices start_, Indices row_)
      : rows(rows), start(std::move(start_)), row(std::move(row_)) {
    require(rows >= 0 && !start.empty() && start.front() == 0 && start.back() == length(row) &&
                std::is_sorted(start.begin(), start.end()),
            "column starts must rise from 0 to the number of entries");
    require(all_within(row, 0, rows), "a row index is out of range");
  }

  // Item k goes to column key[k] with row index value[k]; a negative key drops it.
  static Pattern grouped(int rows, int columns, const Indices& key, const Indices& value) {
    Pattern p;
    p.rows = rows;
    p.start.assign(columns + 1, 0);
    for (int j : key)
      if (j >= 0) ++p.start[j + 1];
    for (int j = 0; j < columns; ++j) p.start[j + 1] += p.start[j];
    p.row.resize(p.start.back());
    Indices next(p.start);
    for (int k = 0; k < length(key); ++k)
      if (key[k] >= 0) p.row[next[key[k]]++] = value[k];
    return p;
  }

  // Column j lists the positions at which `key` is j.
  static Pattern members(int columns, const Indices& key) {
    Indices position(key.size());
    for (int k = 0; k < length(key); ++k) position[k] = k;
    return grouped(length(key), columns, key, position);
  }

  struct Column {
    const int *first, *last;
    const int* begin() const { return first; }
    const int* end() const { return last; }
    int size() const { return static_cast<int>(last - first); }
  };
  Column operator[](int j) const { return {row.data() + start[j], row.data() + start[j + 1]}; }
  int columns() const { return length(start) - 1; }
  int entries() const { return length(row); }

  // y += A x
  void add_product(const double* values, const double* x, double* PENALTY_RESTRICT y) const {
    for (int j = 0, n = columns(); j < n; ++j) {
      const double xj = x[j];
      for (int k = start[j], end = start[j + 1]; k < end; ++k) y[row[k]] += values[k] * xj;
    }
  }

  // y[i] ← the largest of itself and every |A[i, j] x[j]|
  void raise_to_terms(const double* values, const double* x, double* PENALTY_RESTRICT y) const {
    for (int j = 0, n = columns(); j < n; ++j) {
      const double xj = x[j];
      for (int k = start[j], end = start[j + 1]; k < end; ++k)
        y[row[k]] = std::max(y[row[k]], std::abs(values[k] * xj));
    }
  }

  // y += Aᵀ x
  void add_transposed_product(const double* values, const double* x, double* PENALTY_RESTRICT y) const {
    for (int j = 0, n = columns(); j < n; ++j) {
      double sum = 0;
      for (int k = start[j], end = start[j + 1]; k < end; ++k) sum += values[k] * x[row[k]];
      y[j] += sum;
    }
  }
};

}  // namespace penalty
