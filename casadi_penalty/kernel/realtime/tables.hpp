// The numbers that describe a controller or an estimator, by name. Python hands them over, or writes them
// into an export, where they stay in read-only memory.
#pragma once

#include <string_view>

#include "linalg/sparse.hpp"

namespace penalty {

struct Table {
  const char* name;
  const double* values;
  int size;

  const double* begin() const { return values; }
  const double* end() const { return values + size; }
  double operator[](int k) const { return values[k]; }
};

// The tables whose names begin with `prefix`.
struct Tables {
  static constexpr int kAny = std::numeric_limits<int>::max();
  const Table* listed;
  int entries;
  std::string_view prefix = "";

  Tables under(std::string_view start) const { return {listed, entries, start}; }

  Table table(std::string_view name, int size = kAny) const {
    for (const Table* own = listed; own < listed + entries; ++own) {
      const std::string_view full = own->name;
      if (full.size() == prefix.size() + name.size() &&
          std::equal(prefix.begin(), prefix.end(), full.begin()) &&
          std::equal(name.rbegin(), name.rend(), full.rbegin()) && (size == kAny || size == own->size))
        return *own;
    }
    fail("a table is missing or has the wrong length");
  }

  Vector numbers(std::string_view name, int size = kAny) const {
    const Table found = table(name, size);
    return Vector(found.begin(), found.end());
  }
  void copy(std::string_view name, Vector& to) const {
    std::copy_n(table(name, length(to)).values, to.size(), to.begin());
  }
  double number(std::string_view name) const { return table(name, 1)[0]; }

  // Each must lie in [0, end).
  Indices indices(std::string_view name, int end = kAny, int size = kAny) const {
    const Table found = table(name, size);
    for (double index : found) require(0 <= index && index < end, "a table is out of range");
    return Indices(found.begin(), found.end());
  }
  int count(std::string_view name) const { return indices(name, kAny, 1)[0]; }

  Pattern pattern(int rows, int columns) const {
    return {rows, indices("start", kAny, columns + 1), indices("row")};
  }
};

}  // namespace penalty
