// The numbers that describe one controller, by name. Python hands them over, or writes them into an export.
#pragma once

#include <map>
#include <string_view>

#include "common.hpp"

namespace penalty {

struct Tables {
  std::map<std::string, Vector, std::less<>> values;

  // With a `size`, there must be that many.
  const Vector& numbers(std::string_view name, int size = -1) const {
    const auto found = values.find(name);
    if (found == values.end() || (size >= 0 && length(found->second) != size))
      throw std::invalid_argument("the table " + std::string(name) + " is missing or has the wrong length");
    return found->second;
  }
  double number(std::string_view name) const { return numbers(name, 1)[0]; }

  // Each must lie in [0, end).
  Indices indices(const std::string& name, int end = std::numeric_limits<int>::max(), int size = -1) const {
    const Vector& given = numbers(name, size);
    for (double index : given)
      if (!(0 <= index && index < end)) throw std::invalid_argument("the table " + name + " is out of range");
    return Indices(given.begin(), given.end());
  }
  int count(const std::string& name) const { return indices(name, std::numeric_limits<int>::max(), 1)[0]; }
};

}  // namespace penalty
