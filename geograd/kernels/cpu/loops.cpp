// GG_BUILD names the instruction set, and GG_LANES its header.
// Nothing here may use a standard-library template: the linker would keep one copy of it, perhaps
// with instructions that the processor lacks.

#include "loops.h"

#include <math.h>
#include <string.h>
#if defined(__AVX2__)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

namespace GG_BUILD {
namespace {

#ifdef GG_LANES
#include "lanes_vector.h"
#else
#include "../lanes_scalar.h"
#endif
#include "../taps.h"
#include "../traversal.h"
#include "../carry.h"
#include "../basis_spline.h"
#include "../basis_voxel.h"
#include "../rays.h"
#include "../workers.h"
#include "../sampling.h"
#include "../fdk.h"
#include "../focus.h"
#include "fdk_columns.h"

template <int Dim, class Work> void each_packet(const Listing& rays, Work work) {
    for (long long first = rays.begin; first < rays.end; first += kLanes)
        work(ListedRays<Dim>(rays.intercepts, rays.directions, rays.end, first));
}

// A packet takes as long as its longest ray, so it is a compact tile, whose rays are most alike.
template <int Dim, class Work> void each_packet(const Strip& strip, Work work) {
    const Detector& detector = strip.detector;
    const int rows = detector.rows - strip.row < kStripRows ? detector.rows - strip.row : kStripRows;
    const int cols = detector.cols - strip.col < kStripCols ? detector.cols - strip.col : kStripCols;
    const int halvings = kLanes == 1 || rows == 1 ? 0 : rows == 2 ? 1 : 2, height = 1 << halvings;
    const Int down = lane_numbers() & (height - 1), across = lane_numbers() >> halvings;
    for (int row = strip.row; row < strip.row + rows; row += height)
        for (int col = strip.col; col < strip.col + cols; col += kLanes / height)
            work(ViewRays<Dim>(strip.vectors, detector, strip.view, down + row, across + col));
}

template <int Dim, int Degree> struct Ranges {
    using Chosen = Tracer<Dim, Degree>;

    template <class Range> static void project(const float* volume, const Lattice& lattice, const Range& range, float* values) {
        each_packet<Dim>(range, [&](const auto& rays) { Chosen::project(volume, lattice, rays, values); });
    }

    template <class Range>
    static void backproject(float* volume, const Lattice& lattice, const Range& range, const float* values) {
        each_packet<Dim>(range, [&](const auto& rays) { Chosen::backproject(volume, lattice, rays, values); });
    }

    static void ray_gradients(
        const float* volume, const Lattice& lattice, const Listing& range, float* values, float* d_intercepts,
        float* d_directions) {
        each_packet<Dim>(range, [&](const auto& rays) {
            Chosen::ray_gradients(volume, lattice, rays, values, d_intercepts, d_directions);
        });
    }

    static void view_gradient(
        const float* volume, const Lattice& lattice, const Strip& strip, const float* cotangent, double* gradient) {
        Real sums[12] = {};
        each_packet<Dim>(strip, [&](const auto& rays) {
            Chosen::view_gradient(volume, lattice, strip.detector, rays, cotangent, sums);
        });
        for (int i = 0; i < 12; ++i) gradient[i] += sum_of_lanes(sums[i]);
    }

    static void view_jacobian(
        const float* volume, const Lattice& lattice, const Strip& strip, const float* tangents, int tangent_count,
        float* values, float* derivatives) {
        each_packet<Dim>(strip, [&](const auto& rays) {
            Chosen::view_jacobian(
                volume, lattice, strip.detector, rays, strip.view, tangents, tangent_count, values, derivatives);
        });
    }
};

void backproject_voxel_line(
    float* volume, const Lattice& lattice, long long line, const float* matrices, const Detector& detector,
    const float* images) {
    for (int start = 0; start < lattice.size[0]; start += kLanes)
        backproject_voxel_packet<1>(volume, lattice, line, start, matrices, detector, images);
}

void power_sums(const Chunk& chunk, float* sums) {
    Real packets[kChunk / kLanes][kPowers] = {};
    const int length = int(chunk.end - chunk.begin);
    for (int view = 0; view < chunk.detector.views; ++view) {
        float matrix[12];
        read_matrix(chunk.matrices, view, matrix);
        const float* image = image_of(chunk.images, chunk.detector, view);
        for (int i = 0; i < length; i += kLanes)
            PointSample(chunk.points + chunk.begin + i, chunk.count, matrix, chunk.detector, image)
                .add_powers(packets[i / kLanes]);
    }
    for (int k = 0; k < kPowers; ++k)
        for (int i = 0; i < length; i += kLanes)
            store_packet(sums + k * chunk.count + chunk.begin + i, packets[i / kLanes][k]);
}

void power_sums_gradient(const Chunk& chunk, const float* cotangent, double* gradient) {
    for (int view = 0; view < chunk.detector.views; ++view) {
        float matrix[12];
        read_matrix(chunk.matrices, view, matrix);
        const float* image = image_of(chunk.images, chunk.detector, view);
        Real sums[12] = {};
        for (long long i = chunk.begin; i < chunk.end; i += kLanes)
            PointSample(chunk.points + i, chunk.count, matrix, chunk.detector, image)
                .add_gradient(cotangent + i, chunk.count, sums);
        for (int i = 0; i < 12; ++i) gradient[12LL * view + i] += sum_of_lanes(sums[i]);
    }
}

template <int Dim, int Degree> constexpr Loops table() {
    using R = Ranges<Dim, Degree>;
    return {
        R::template project<Listing>, R::template backproject<Listing>, R::ray_gradients, R::template project<Strip>,
        R::template backproject<Strip>, R::view_gradient, R::view_jacobian, backproject_voxel_line,
        backproject_voxel_tile, power_sums, power_sums_gradient,
    };
}

}  // namespace

const Loops& loops(int dim, int degree) {
    static constexpr Loops tables[2][3] = {
        {table<2, 0>(), table<2, 1>(), table<2, 2>()},
        {table<3, 0>(), table<3, 1>(), table<3, 2>()},
    };
    return tables[dim - 2][degree];
}

}  // namespace GG_BUILD
