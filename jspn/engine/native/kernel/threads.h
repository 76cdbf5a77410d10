// Shares work with XLA's threads.
#pragma once

#include <algorithm>
#include <functional>

#include "call.h"

namespace jspn {

// Calls work(part) once for each part, and throws what the first to fail threw.
void in_parallel(const Call& call, Size num_parts, const std::function<void(Size)>& work);

// Where one of some nearly equal parts of `count` things starts.
inline Size start_of(Size part, Size num_parts, Size count) { return count * part / num_parts; }

// Calls visit(index) for each index below `count`. Threads share them if they touch so many `numbers` that it pays.
template <class Visit>
void for_each_index(const Call& call, Size num_threads, Size count, Size numbers, Visit visit) {
  const Size num_parts = std::clamp<Size>(numbers >> 17, 1, num_threads);
  const auto work = [&](Size part) {
    const Size end = start_of(part + 1, num_parts, count);
    for (Size index = start_of(part, num_parts, count); index < end; ++index) visit(index);
  };
  num_parts == 1 ? work(0) : in_parallel(call, num_parts, work);
}

}  // namespace jspn
