// Sharing the adjoint between threads, without atomics.
//
// The adjoint on a slab of the volume is that part of the whole adjoint, but rays near a slab's border are
// traced by its neighbour too. Threads can also share out one slab's rays, each into a copy of it, which
// must be cleared and added. Both are used, in the mix that wastes least.

#pragma once

#include <cmath>

#include "scratch.h"
#include "threads.h"

inline long long volume_size(const Lattice& lattice) {
    return (long long)lattice.size[0] * lattice.size[1] * lattice.size[2];
}

struct Split {
    int axis, slabs, parts;

    Split(const Lattice& lattice, int degree, long long rays, int threads) {
        constexpr double kStepCost[3] = {1.5, 5, 12};  // by degree, in voxels of a copy
        constexpr long long kMostScratch = 1 << 26;  // floats, or else one volume's worth
        constexpr int kThick = 48;  // slices, from which on more slabs than threads even out the load
        const int nz = lattice.size[2], longest = std::max({lattice.size[0], lattice.size[1], nz});
        const long long size = volume_size(lattice);
        double least = INFINITY;
        for (int along : {2, 1})
            for (int count = 1; count <= threads && (count <= 2 || (count - 1) * size <= kMostScratch); ++count) {
                const int extent = lattice.size[along], cuts = std::min(extent, threads / count);
                // Rays mostly keep to a slab along z, and cross those along y, to be set up again in each.
                const double border = degree + (along == 2 ? 5 : 10);
                const int copies = count - (along == 2 || nz == 1);
                const double work = 1 + (cuts - 1) * border / extent + copies * size / (kStepCost[degree] * rays * longest);
                if (work / (cuts * count) < least) least = work / (cuts * count), axis = along, slabs = cuts, parts = count;
            }
        if (parts == 1 && slabs > 1) slabs *= std::clamp(lattice.size[axis] / (slabs * kThick), 1, 4);
    }
};

// Calls work(coefficients, lattice, part, parts), which spreads every parts-th piece of the rays on a slab.
template <class Work>
void parallel_adjoint(float* volume, const Lattice& lattice, int degree, long long rays, int threads, Work work) {
    const Split split(lattice, degree, std::max(rays, 1LL), threads);
    const long long size = volume_size(lattice), extent = lattice.size[split.axis];
    // A slab along y lies in one run for each slice, and so always needs a copy if there are several.
    const long long runs = split.axis == 1 ? lattice.size[2] : 1, layer = size / extent / runs;
    const int in_place = runs == 1, copies = split.parts - in_place;
    const Scratch scratch(size * copies);
    const auto edge = [&](long long slab) { return extent * slab / split.slabs; };
    const auto copy_of = [&](long long slab, int number) { return scratch.at(number * size + edge(slab) * layer * runs); };
    parallel_for(split.slabs * split.parts, threads, [&](long long item) {
        const long long slab = item / split.parts;
        const int part = int(item % split.parts);
        Lattice own = lattice;
        own.origin[split.axis] += edge(slab) * lattice.spacing[split.axis];
        own.size[split.axis] = int(edge(slab + 1) - edge(slab));
        float* target = part < in_place ? volume + edge(slab) * layer : copy_of(slab, part - in_place);
        if (part >= in_place) std::fill(target, target + volume_size(own), 0.f);
        work(target, own, part, split.parts);
    });
    if (!copies) return;
    parallel_for(split.slabs * split.parts, size < 1 << 18 ? 1 : threads, [&](long long item) {
        const long long slab = item / split.parts, part = item % split.parts;
        const long long length = (edge(slab + 1) - edge(slab)) * layer;
        const long long begin = length * part / split.parts, end = length * (part + 1) / split.parts;
        for (int number = 0; number < copies; ++number)
            for (long long run = 0; run < runs; ++run) {
                float* target = volume + (run * extent + edge(slab)) * layer;
                const float* source = copy_of(slab, number) + run * length;
                for (long long i = begin; i < end; ++i) target[i] += source[i];
            }
    });
}

// Whether a strip's rays all pass to one side of the box that the coefficients reach: beyond the plane
// through its first or its last row.
inline bool misses(const Strip& strip, const Lattice& lattice, int degree) {
    const double *frame = strip.vectors + 12LL * strip.view, *u = frame + 6, *v = frame + 9;
    int sides = 0;
    for (int end = 0; end < 2; ++end) {
        const double row = strip.row + end * kStripRows - 0.5 - strip.detector.centre_row;
        double point[3], ray[3], height = 0, reach = 0;
        for (int a = 0; a < 3; ++a) {
            point[a] = frame[3 + a] + row * v[a];
            ray[a] = strip.detector.cone ? point[a] - frame[a] : frame[a];
        }
        for (int a = 0; a < 3; ++a) {
            const double normal = u[(a + 1) % 3] * ray[(a + 2) % 3] - u[(a + 2) % 3] * ray[(a + 1) % 3];
            height += normal * (lattice.origin[a] + 0.5 * (lattice.size[a] - 1) * lattice.spacing[a] - point[a]);
            reach += std::abs(normal * lattice.spacing[a]) * 0.5 * (lattice.size[a] + degree);
        }
        sides += (height > reach) - (height < -reach);
    }
    return std::abs(sides) == 2;
}
