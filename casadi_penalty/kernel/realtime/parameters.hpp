// The parameters and the clock of an export, which Python keeps for itself.
#pragma once

#include "realtime/tables.hpp"

namespace penalty {

// The exported header has the same numbers.
enum class Refusal { kNone, kUnknownName, kWrongCount, kNotFinite, kCrossedLimits };

// One of the user's, as the export writes it down.
struct Parameter {
  const char* name;
  int size;
  Table slots;  // in p; for a varying one by interval, then its two ends, then entry
  // A reference that the horizon moves along, with a row of samples for each time.
  Table times, samples;
  // Whether it is a variable of the Ocp, which NaN leaves free.
  bool variable;
};

class Parameters {
 public:
  Vector p;
  double now = 0;

  Parameters(const Tables& tables, const Parameter* listed, int count)
      : p(tables.numbers("p")),
        listed_(listed),
        moving_(count),
        mesh_(tables.table("mesh")),
        clock_(tables.indices("clock", length(p))),
        horizon_(tables.number("expected_horizon")),
        discrete_(tables.number("discrete") != 0) {}

  void start(const Tables& tables) {
    tables.copy("p", p);
    now = tables.number("now");
    for (int k = 0; k < length(moving_); ++k) moving_[k] = listed_[k].times.size > 0;
  }

  // A varying parameter takes one value, one for each interval, or one for each mesh point. A constant one
  // may enter the limits, so `accept()` is asked once it is in p.
  template <class Accept>
  Refusal set(const char* name, const double* values, int count, const Accept& accept) {
    const Parameter* end = listed_ + moving_.size();
    const Parameter* found = std::find_if(
        listed_, end, [&](const Parameter& own) { return name && !std::strcmp(own.name, name); });
    if (found == end) return Refusal::kUnknownName;
    const int size = found->size, rows = count / size, intervals = found->slots.size / (2 * size);
    if (count % size || !(rows == 1 || (intervals > 0 && (rows == intervals || rows == intervals + 1))))
      return Refusal::kWrongCount;
    if (std::any_of(values, values + count,
                    [&](double v) { return found->variable ? std::isinf(v) : !std::isfinite(v); }))
      return Refusal::kNotFinite;
    const bool joined = discrete_ || rows > intervals;
    for (int k = 0; k < found->slots.size; ++k) {
      const int row = std::min(k / (2 * size) + (joined ? k / size % 2 : 0), rows - 1);
      p[int(found->slots[k])] = values[row * size + k % size];
    }
    if (intervals == 0 && !accept()) return Refusal::kCrossedLimits;
    moving_[found - listed_] = false;
    return Refusal::kNone;
  }

  bool reads_time() const { return !clock_.empty(); }

  // Bring what follows the time up to `now`. Returns whether anything does.
  bool follow_clock() {
    for (int slot : clock_) p[slot] = now;
    for (int k = 0; k < length(moving_); ++k)
      if (moving_[k]) follow(listed_[k]);
    return reads_time() || std::count(moving_.begin(), moving_.end(), true);
  }

 private:
  void follow(const Parameter& parameter) {
    const Table& times = parameter.times;
    for (int end = 0, size = parameter.size; end * size < parameter.slots.size; ++end) {
      const double t = clip(now + horizon_ * mesh_[(end + 1) / 2], times[0], times[times.size - 1]);
      const int before =
          static_cast<int>(std::upper_bound(times.begin(), times.end(), t) - times.begin()) - 1;
      const int after = std::min(before + 1, times.size - 1);
      const double share = after > before ? (t - times[before]) / (times[after] - times[before]) : 0;
      const double *first = parameter.samples.values + before * size,
                   *second = parameter.samples.values + after * size;
      for (int k = 0; k < size; ++k)
        p[int(parameter.slots[end * size + k])] = first[k] + share * (second[k] - first[k]);
    }
  }

  const Parameter* listed_;
  List<char> moving_;
  Table mesh_;
  Indices clock_;  // where p holds the time, if the model reads it
  double horizon_;
  bool discrete_;
};

}  // namespace penalty
