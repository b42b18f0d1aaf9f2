// Sharing work between threads, in ways whose result does not depend on their timing.

#pragma once

#include <algorithm>
#include <atomic>
#include <system_error>
#include <thread>
#include <vector>

#include "loops.h"

// Calls work(0) to work(count - 1). Threads are started afresh, which keeps forked processes safe.
template <class Work> void parallel_for(long long count, int threads, Work work) {
    std::atomic<long long> next{0};
    const auto drain = [&] {
        for (long long item; (item = next++) < count;) work(item);
    };
    std::vector<std::thread> helpers;
    helpers.reserve(threads);
    try {
        for (int i = 1; i < threads && i < count; ++i) helpers.emplace_back(drain);
    } catch (const std::system_error&) {
        // The threads that did start take over the rest.
    }
    drain();
    for (auto& helper : helpers) helper.join();
}

inline long long volume_size(const Lattice& lattice) {
    return (long long)lattice.size[0] * lattice.size[1] * lattice.size[2];
}

// Calls work(coefficients, lattice) on slabs of the volume. The adjoint on a slab is that part of
// the whole adjoint, so threads need neither atomics nor a volume each.
template <class Work> void parallel_slabs(float* volume, const Lattice& lattice, int threads, Work work) {
    constexpr int kThin = 4, kThick = 48;  // a slab's border is traced by its neighbours too
    const int nx = lattice.size[0], ny = lattice.size[1], nz = lattice.size[2];
    const int axis = nz >= kThin * threads || nz >= ny ? 2 : 1, extent = lattice.size[axis];
    const int slabs = std::min(extent, threads * std::clamp(extent / (threads * kThick), 1, 4));
    // Slabs along y are not contiguous in a stack of slices, so they are summed apart and added in.
    const bool apart = axis == 1 && nz > 1;
    std::vector<float> scratch(apart ? volume_size(lattice) : 0);
    parallel_for(slabs, threads, [&](long long slab) {
        const long long begin = extent * slab / slabs, end = extent * (slab + 1) / slabs;
        Lattice part = lattice;
        part.origin[axis] += begin * lattice.spacing[axis];
        part.size[axis] = int(end - begin);
        float* own = (apart ? scratch.data() : volume) + volume_size(lattice) / extent * begin;
        work(own, part);
        for (long long z = 0, run = (end - begin) * nx; apart && z < nz; ++z)
            for (long long i = 0; i < run; ++i) volume[(z * ny + begin) * nx + i] += own[z * run + i];
    });
}

// Calls work(coefficients, lattice, part, parts), which spreads every parts-th piece of the rays.
// Slabs of a small volume would be mostly border, so there the threads share out the rays instead.
template <class Work> void parallel_adjoint(float* volume, const Lattice& lattice, int threads, Work work) {
    constexpr long long kMostScratch = 1 << 20;  // floats, however many threads there are
    const long long size = volume_size(lattice);
    if (size * (threads - 1) > kMostScratch)
        return parallel_slabs(volume, lattice, threads, [&](float* slab, const Lattice& part) { work(slab, part, 0, 1); });
    std::vector<float> copies(size * (threads - 1));
    parallel_for(threads, threads, [&](long long part) {
        work(part ? &copies[(part - 1) * size] : volume, lattice, int(part), threads);
    });
    for (int part = 1; part < threads; ++part)
        for (long long i = 0; i < size; ++i) volume[i] += copies[(part - 1) * size + i];
}
