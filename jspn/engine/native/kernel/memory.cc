#include "memory.h"

#include <sys/mman.h>

#include <algorithm>
#include <array>
#include <mutex>

namespace jspn {
namespace {

constexpr std::size_t kCacheLine = 64, kHugePage = std::size_t{1} << 21;
constexpr std::size_t kLeastKept = std::size_t{1} << 16, kMostKeptInAll = std::size_t{1} << 28;  // bytes

struct Block {
  void* data;
  std::size_t bytes;
};

std::mutex mutex;
std::array<Block, 128> kept;  // the oldest first
std::size_t num_kept = 0, kept_bytes = 0;

std::align_val_t alignment_of(std::size_t bytes) {
  return std::align_val_t{bytes < kHugePage ? kCacheLine : kHugePage};
}

void* allocate(std::size_t bytes) {
  void* block = ::operator new(bytes, alignment_of(bytes));
#ifdef MADV_HUGEPAGE
  if (bytes >= kHugePage) madvise(block, bytes, MADV_HUGEPAGE);
#endif
  return block;
}

void* taken_out(Block* block) {
  void* data = block->data;
  kept_bytes -= block->bytes;
  std::copy(block + 1, kept.data() + num_kept--, block);
  return data;
}

}  // namespace

void* acquire(std::size_t bytes) {
  if (bytes >= kLeastKept) {
    const std::lock_guard lock(mutex);
    for (std::size_t index = num_kept; index-- > 0;)
      if (kept[index].bytes == bytes) return taken_out(&kept[index]);
  }
  return bytes ? allocate(bytes) : nullptr;
}

void release(void* block, std::size_t bytes) noexcept {
  if (bytes < kLeastKept || bytes > kMostKeptInAll) return ::operator delete(block, alignment_of(bytes));
  const std::lock_guard lock(mutex);
  while (num_kept == kept.size() || kept_bytes + bytes > kMostKeptInAll) {
    const std::align_val_t alignment = alignment_of(kept[0].bytes);
    ::operator delete(taken_out(kept.data()), alignment);
  }
  kept[num_kept++] = {block, bytes};
  kept_bytes += bytes;
}

}  // namespace jspn
