#include "memory.h"

#include <algorithm>
#include <array>
#include <mutex>

namespace jspn {
namespace {

constexpr std::align_val_t kAlignment{64};
constexpr std::size_t kLeastKept = std::size_t{1} << 16, kMostKeptInAll = std::size_t{1} << 28;  // bytes

struct Block {
  void* data;
  std::size_t bytes;
};

std::mutex mutex;
std::array<Block, 128> kept;  // the oldest first
std::size_t num_kept = 0, kept_bytes = 0;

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
  return bytes ? ::operator new(bytes, kAlignment) : nullptr;
}

void release(void* block, std::size_t bytes) noexcept {
  if (bytes < kLeastKept || bytes > kMostKeptInAll) return ::operator delete(block, kAlignment);
  const std::lock_guard lock(mutex);
  while (num_kept == kept.size() || kept_bytes + bytes > kMostKeptInAll)
    ::operator delete(taken_out(kept.data()), kAlignment);
  kept[num_kept++] = {block, bytes};
  kept_bytes += bytes;
}

}  // namespace jspn
