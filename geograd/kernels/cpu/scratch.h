// Working memory that is not cleared, and starts on a cache line.

#pragma once

#include <cstdint>
#include <memory>
#ifdef __linux__
#include <sys/mman.h>
#endif

class Scratch {
  public:
    explicit Scratch(long long floats) {
        // Large pages take far less time to touch for the first time.
        constexpr std::uintptr_t kLine = 64, kLargePage = 1 << 21;
        const std::uintptr_t bytes = floats * sizeof(float), alignment = bytes < 2 * kLargePage ? kLine : kLargePage;
        memory_.reset(new char[bytes + alignment]);
        data_ = memory_.get() + (alignment - reinterpret_cast<std::uintptr_t>(memory_.get()) % alignment);
#ifdef MADV_HUGEPAGE
        if (alignment == kLargePage) madvise(data_, bytes, MADV_HUGEPAGE);
#endif
    }

    float* at(long long index) const { return reinterpret_cast<float*>(data_) + index; }

  private:
    std::unique_ptr<char[]> memory_;
    char* data_;
};
