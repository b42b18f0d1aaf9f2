// The CUDA launchers: one ray per thread, with a row's neighbouring pixels in a warp.
// GG_DIM, GG_DEGREE, GG_BLOCK (threads per block, a power of two), GG_POINTS_PER_THREAD and GG_SLICES_PER_THREAD
// come as -D options.

#include "types.h"
#include "lanes_scalar.h"
#include "taps.h"
#include "traversal.h"
#include "carry.h"
#include "basis_spline.h"
#include "basis_voxel.h"
#include "rays.h"
#include "workers.h"
#include "sampling.h"
#include "fdk.h"
#include "focus.h"

// Asking for one resident block keeps the compiler from spilling registers to fit more.
#define GG_KERNEL extern "C" __global__ void __launch_bounds__(GG_BLOCK, 1)

using Chosen = Tracer<GG_DIM, GG_DEGREE>;
using Listed = ListedRays<GG_DIM>;
using Viewed = ViewRays<GG_DIM>;

GG_INLINE long long thread_number() { return (long long)blockIdx.x * GG_BLOCK + threadIdx.x; }

// Pixels are numbered through all views, so that small views fill their blocks.
struct Pixel {
    int view, row, col;
    bool exists;
    GG_INLINE explicit Pixel(const Detector& detector, long long number = thread_number()) {
        const int pixels = detector.rows * detector.cols, within_view = int(number % pixels);
        exists = number < (long long)detector.views * pixels;
        view = int(number / pixels), row = within_view / detector.cols, col = within_view % detector.cols;
    }
};

// Adds each of the 12 numbers, summed over the block's threads, to `target`. Every thread must get here.
GG_INLINE void add_block_sums(const float (&sums)[12], double* target) {
    __shared__ float partial[12][GG_BLOCK];
    GG_UNROLL for (int i = 0; i < 12; ++i) partial[i][threadIdx.x] = sums[i];
    __syncthreads();
    for (unsigned half = GG_BLOCK / 2; half > 0; half /= 2) {
        if (threadIdx.x < half) {
            GG_UNROLL for (int i = 0; i < 12; ++i) partial[i][threadIdx.x] += partial[i][threadIdx.x + half];
        }
        __syncthreads();
    }
    if (threadIdx.x < 12) atomicAdd(target + threadIdx.x, double(partial[threadIdx.x][0]));
}

GG_KERNEL project_rays(
    const float* __restrict__ volume, Lattice lattice, const double* __restrict__ intercepts,
    const double* __restrict__ directions, long long count, float* __restrict__ values) {
    if (thread_number() >= count) return;
    Chosen::project(volume, lattice, Listed(intercepts, directions, count, thread_number()), values);
}

GG_KERNEL backproject_rays(
    float* __restrict__ volume, Lattice lattice, const double* __restrict__ intercepts,
    const double* __restrict__ directions, long long count, const float* __restrict__ values) {
    if (thread_number() >= count) return;
    Chosen::backproject(volume, lattice, Listed(intercepts, directions, count, thread_number()), values);
}

GG_KERNEL ray_gradients(
    const float* __restrict__ volume, Lattice lattice, const double* __restrict__ intercepts,
    const double* __restrict__ directions, long long count, float* __restrict__ values,
    float* __restrict__ d_intercepts, float* __restrict__ d_directions) {
    if (thread_number() >= count) return;
    const Listed rays(intercepts, directions, count, thread_number());
    Chosen::ray_gradients(volume, lattice, rays, values, d_intercepts, d_directions);
}

GG_KERNEL project_views(
    const float* __restrict__ volume, Lattice lattice, const double* __restrict__ vectors, Detector detector,
    float* __restrict__ values) {
    const Pixel pixel(detector);
    if (!pixel.exists) return;
    Chosen::project(volume, lattice, Viewed(vectors, detector, pixel.view, pixel.row, pixel.col), values);
}

GG_KERNEL backproject_views(
    float* __restrict__ volume, Lattice lattice, const double* __restrict__ vectors, Detector detector,
    const float* __restrict__ values) {
    const Pixel pixel(detector);
    if (!pixel.exists) return;
    Chosen::backproject(volume, lattice, Viewed(vectors, detector, pixel.view, pixel.row, pixel.col), values);
}

GG_KERNEL view_jacobian(
    const float* __restrict__ volume, Lattice lattice, const double* __restrict__ vectors, Detector detector,
    const float* __restrict__ tangents, int tangent_count, float* __restrict__ values, float* __restrict__ derivatives) {
    const Pixel pixel(detector);
    if (!pixel.exists) return;
    const Viewed rays(vectors, detector, pixel.view, pixel.row, pixel.col);
    Chosen::view_jacobian(volume, lattice, detector, rays, pixel.view, tangents, tangent_count, values, derivatives);
}

GG_KERNEL view_gradient(
    const float* __restrict__ volume, Lattice lattice, const double* __restrict__ vectors, Detector detector,
    const float* __restrict__ cotangent, double* __restrict__ gradient) {
    const Pixel pixel(detector);
    float sums[12] = {};
    if (pixel.exists) {
        const Viewed rays(vectors, detector, pixel.view, pixel.row, pixel.col);
        Chosen::view_gradient(volume, lattice, detector, rays, cotangent, sums);
    }
    const long long first = thread_number() - threadIdx.x;
    if (Pixel(detector, first).view == Pixel(detector, first + GG_BLOCK - 1).view) {
        add_block_sums(sums, gradient + 12LL * pixel.view);
    } else if (pixel.exists) {
        GG_UNROLL for (int i = 0; i < 12; ++i) atomicAdd(gradient + 12LL * pixel.view + i, double(sums[i]));
    }
}

GG_KERNEL backproject_voxels(
    float* __restrict__ volume, Lattice lattice, const float* __restrict__ matrices, Detector detector,
    const float* __restrict__ images) {
    const long long line = thread_number() / lattice.size[0];
    if (line / lattice.size[1] * GG_SLICES_PER_THREAD >= lattice.size[2]) return;
    const int start = int(thread_number() % lattice.size[0]);
    backproject_voxel_packet<GG_SLICES_PER_THREAD>(volume, lattice, line, start, matrices, detector, images);
}

GG_KERNEL power_sums(
    const float* __restrict__ points, long long count, const float* __restrict__ matrices, Detector detector,
    const float* __restrict__ images, float* __restrict__ sums) {
    if (thread_number() >= count) return;
    float own[kPowers] = {};
    for (int view = 0; view < detector.views; ++view) {
        float matrix[12];
        read_matrix(matrices, view, matrix);
        PointSample(points + thread_number(), count, matrix, detector, image_of(images, detector, view)).add_powers(own);
    }
    GG_UNROLL for (int k = 0; k < kPowers; ++k) sums[k * count + thread_number()] = own[k];
}

// Each view has its own run of blocks, and each thread GG_POINTS_PER_THREAD points.
GG_KERNEL power_sums_gradient(
    const float* __restrict__ points, long long count, const float* __restrict__ matrices, Detector detector,
    const float* __restrict__ images, const float* __restrict__ cotangent, double* __restrict__ gradient) {
    constexpr long long kPerBlock = GG_BLOCK * GG_POINTS_PER_THREAD;
    const long long blocks = (count + kPerBlock - 1) / kPerBlock, first = blockIdx.x % blocks * kPerBlock;
    const int view = int(blockIdx.x / blocks);
    float matrix[12], sums[12] = {};
    read_matrix(matrices, view, matrix);
    for (long long i = first + threadIdx.x; i < count && i < first + kPerBlock; i += GG_BLOCK)
        PointSample(points + i, count, matrix, detector, image_of(images, detector, view))
            .add_gradient(cotangent + i, count, sums);
    add_block_sums(sums, gradient + 12LL * view);
}
