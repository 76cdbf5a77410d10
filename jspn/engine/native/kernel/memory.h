// Work space. To touch fresh memory costs as much as a short pass over it, so large blocks are kept between calls.
#pragma once

#include <cstring>
#include <limits>
#include <new>
#include <type_traits>
#include <utility>

#include "call.h"

namespace jspn {

void* acquire(std::size_t bytes);  // aligned for any vector; it throws std::bad_alloc
void release(void* block, std::size_t bytes) noexcept;

// An array whose elements start with any values.
template <class T>
class Buffer : public Span<T> {
  static_assert(std::is_trivially_default_constructible_v<T>);

 public:
  Buffer() = default;
  explicit Buffer(Size count) : Span<T>{static_cast<T*>(acquire(bytes_of(count))), count} {}
  Buffer(Buffer&& other) noexcept { swap(other); }
  Buffer(const Buffer&) = delete;
  Buffer& operator=(Buffer&& other) noexcept {
    swap(other);
    return *this;
  }
  Buffer& operator=(const Buffer&) = delete;
  ~Buffer() { release(static_cast<void*>(this->data), this->size * sizeof(T)); }

  static Buffer zeros(Size count) {
    Buffer buffer(count);
    buffer.clear();
    return buffer;
  }

  void clear() {
    if (this->size) std::memset(static_cast<void*>(this->data), 0, this->size * sizeof(T));
  }

 private:
  static std::size_t bytes_of(Size count) {
    if (count < 0 || count > std::numeric_limits<Size>::max() / Size{sizeof(T)}) throw std::bad_alloc();
    return count * sizeof(T);
  }

  void swap(Buffer& other) noexcept { std::swap<Span<T>>(*this, other); }
};

}  // namespace jspn
