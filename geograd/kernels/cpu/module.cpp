// The CPU launchers. After the Launch, they take the arguments of their namesakes in launch_cuda.cu.

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include <cstring>
#include <stdexcept>
#include <string>

#include "adjoint.h"
#include "builds.h"
#include "columns.h"

namespace nb = nanobind;

namespace {

template <class T> using Array = nb::ndarray<T, nb::c_contig, nb::device::cpu>;
using Floats = Array<const float>;
using Doubles = Array<const double>;
using Output = Array<float>;
using Record = Array<const unsigned char>;

constexpr int kListing = 1024;  // rays per piece of work

template <class T> T unpack(const Record& record) {
    T value;
    if (record.size() != sizeof value) throw std::invalid_argument("a kernel argument has the wrong size");
    std::memcpy(&value, record.data(), sizeof value);
    return value;
}

const std::vector<Build> kBuilds = usable_builds();

std::vector<std::string> instruction_sets() {
    std::vector<std::string> names;
    for (const Build& build : kBuilds) names.push_back(build.name);
    return names;
}

struct Launch {
    int dim, degree, threads;
    std::string instructions;

    const Loops& loops(const Lattice& lattice) const {
        // Vector lanes hold 32-bit offsets, which also reach the taps just off the grid.
        const bool fits = (lattice.size[0] + 4LL) * (lattice.size[1] + 4) * (lattice.size[2] + 4) < 1LL << 31;
        for (const Build& build : kBuilds)
            if (fits && build.name == instructions) return build.loops(dim, degree);
        return scalar::loops(dim, degree);
    }
};

// Images as a lattice, which is what decides whether a build's offsets reach across one.
const Loops& image_loops(const Launch& launch, const Detector& detector) {
    return launch.loops(Lattice{{}, {}, {detector.cols, detector.rows, 1}, 0});
}

template <class Work> void each_listing(
    int threads, const Doubles& intercepts, const Doubles& directions, long long count, Work work) {
    parallel_for((count + kListing - 1) / kListing, threads, [&](long long item) {
        work(Listing{intercepts.data(), directions.data(), item * kListing, std::min(count, (item + 1) * kListing)});
    });
}

long long strips_per_row(const Detector& detector) { return (detector.cols + kStripCols - 1) / kStripCols; }
long long strips_per_view(const Detector& detector) {
    return (detector.rows + kStripRows - 1) / kStripRows * strips_per_row(detector);
}

// Takes the same strip of every view before the next strip, since it crosses the same slices.
template <class Work> void each_strip(int threads, const double* vectors, const Detector& detector, Work work) {
    parallel_for(detector.views * strips_per_view(detector), threads, [&](long long item) {
        const long long strip = item / detector.views, across = strips_per_row(detector);
        const int row = int(strip / across) * kStripRows, col = int(strip % across) * kStripCols;
        work(Strip{vectors, detector, int(item % detector.views), row, col}, item);
    });
}

void project_rays(
    const Launch& launch, Floats volume, Record grid, Doubles intercepts, Doubles directions, long long count,
    Output values) {
    const auto lattice = unpack<Lattice>(grid);
    const auto loop = launch.loops(lattice).project_rays;
    nb::gil_scoped_release release;
    each_listing(launch.threads, intercepts, directions, count, [&](const Listing& rays) {
        loop(volume.data(), lattice, rays, values.data());
    });
}

void backproject_rays(
    const Launch& launch, Output volume, Record grid, Doubles intercepts, Doubles directions, long long count,
    Floats values) {
    nb::gil_scoped_release release;
    const auto spread = [&](float* target, const Lattice& lattice, int part, int parts) {
        const auto loop = launch.loops(lattice).backproject_rays;
        each_listing(1, intercepts, directions, count, [&](const Listing& rays) {
            if (rays.begin / kListing % parts == part) loop(target, lattice, rays, values.data());
        });
    };
    parallel_adjoint(volume.data(), unpack<Lattice>(grid), launch.degree, count, launch.threads, spread);
}

void ray_gradients(
    const Launch& launch, Floats volume, Record grid, Doubles intercepts, Doubles directions, long long count,
    Output values, Output d_intercepts, Output d_directions) {
    const auto lattice = unpack<Lattice>(grid);
    const auto loop = launch.loops(lattice).ray_gradients;
    nb::gil_scoped_release release;
    each_listing(launch.threads, intercepts, directions, count, [&](const Listing& rays) {
        loop(volume.data(), lattice, rays, values.data(), d_intercepts.data(), d_directions.data());
    });
}

void project_views(const Launch& launch, Floats volume, Record grid, Doubles vectors, Record panel, Output values) {
    const auto lattice = unpack<Lattice>(grid);
    const auto loop = launch.loops(lattice).project_views;
    nb::gil_scoped_release release;
    each_strip(launch.threads, vectors.data(), unpack<Detector>(panel), [&](const Strip& strip, long long) {
        loop(volume.data(), lattice, strip, values.data());
    });
}

void backproject_views(const Launch& launch, Output volume, Record grid, Doubles vectors, Record panel, Floats values) {
    const auto detector = unpack<Detector>(panel);
    nb::gil_scoped_release release;
    const auto spread = [&](float* target, const Lattice& lattice, int part, int parts) {
        const auto loop = launch.loops(lattice).backproject_views;
        each_strip(1, vectors.data(), detector, [&](const Strip& strip, long long item) {
            if (item % parts == part && (launch.dim == 2 || !misses(strip, lattice, launch.degree)))
                loop(target, lattice, strip, values.data());
        });
    };
    parallel_adjoint(volume.data(), unpack<Lattice>(grid), launch.degree, values.size(), launch.threads, spread);
}

void view_jacobian(
    const Launch& launch, Floats volume, Record grid, Doubles vectors, Record panel, Floats tangents, int tangent_count,
    Output values, Output derivatives) {
    const auto lattice = unpack<Lattice>(grid);
    const auto loop = launch.loops(lattice).view_jacobian;
    nb::gil_scoped_release release;
    each_strip(launch.threads, vectors.data(), unpack<Detector>(panel), [&](const Strip& strip, long long) {
        loop(volume.data(), lattice, strip, tangents.data(), tangent_count, values.data(), derivatives.data());
    });
}

void view_gradient(
    const Launch& launch, Floats volume, Record grid, Doubles vectors, Record panel, Floats cotangent,
    Array<double> gradient) {
    const auto lattice = unpack<Lattice>(grid);
    const auto detector = unpack<Detector>(panel);
    const auto loop = launch.loops(lattice).view_gradient;
    nb::gil_scoped_release release;
    const long long numbers = 12LL * detector.views;
    std::vector<double> partial(numbers * strips_per_view(detector));
    each_strip(launch.threads, vectors.data(), detector, [&](const Strip& strip, long long item) {
        loop(volume.data(), lattice, strip, cotangent.data(), &partial[12 * item]);
    });
    for (size_t i = 0; i < partial.size(); ++i) gradient.data()[i % numbers] += partial[i];
}

void backproject_voxels(const Launch& launch, Output volume, Record grid, Floats matrices, Record panel, Floats images) {
    const auto lattice = unpack<Lattice>(grid);
    const auto detector = unpack<Detector>(panel);
    const Loops& loops = image_loops(launch, detector);
    nb::gil_scoped_release release;
    if (suits_columns(lattice, matrices.data(), detector)) {
        const TransposedViews views(lattice, matrices.data(), detector, images.data(), launch.threads);
        return each_tile(lattice, views.columns, launch.threads, [&](const Tile& tile, float* scratch) {
            loops.backproject_voxel_tile(volume.data(), lattice, tile, views.columns, scratch);
        });
    }
    parallel_for((long long)lattice.size[1] * lattice.size[2], launch.threads, [&](long long line) {
        loops.backproject_voxel_line(volume.data(), lattice, line, matrices.data(), detector, images.data());
    });
}

const Loops& focus_loops(const Launch& launch, const Detector& detector, long long count) {
    if (count % 16) throw std::invalid_argument("the number of points must be a multiple of 16");
    return image_loops(launch, detector);
}

Chunk chunk_of(const Floats& points, long long count, const Floats& matrices, const Detector& detector,
               const Floats& images, long long number) {
    const long long begin = number * kChunk;
    return {points.data(), matrices.data(), images.data(), detector, count, begin, std::min(count, begin + kChunk)};
}

void power_sums(
    const Launch& launch, Floats points, long long count, Floats matrices, Record panel, Floats images, Output sums) {
    const auto detector = unpack<Detector>(panel);
    const auto loop = focus_loops(launch, detector, count).power_sums;
    nb::gil_scoped_release release;
    parallel_for((count + kChunk - 1) / kChunk, launch.threads, [&](long long number) {
        loop(chunk_of(points, count, matrices, detector, images, number), sums.data());
    });
}

// Threads share out the views, so that each view's sum is one thread's, in one order.
void power_sums_gradient(
    const Launch& launch, Floats points, long long count, Floats matrices, Record panel, Floats images,
    Floats cotangent, Array<double> gradient) {
    constexpr int kViews = 8;
    const auto detector = unpack<Detector>(panel);
    const auto loop = focus_loops(launch, detector, count).power_sums_gradient;
    nb::gil_scoped_release release;
    parallel_for((detector.views + kViews - 1) / kViews, launch.threads, [&](long long group) {
        const long long first = group * kViews;
        for (long long number = 0; number * kChunk < count; ++number) {
            Chunk chunk = chunk_of(points, count, matrices, detector, images, number);
            chunk.matrices += 12 * first, chunk.images += first * detector.rows * detector.cols;
            chunk.detector.views = int(std::min<long long>(kViews, detector.views - first));
            loop(chunk, cotangent.data(), gradient.data() + 12 * first);
        }
    });
}

// An array of the wrong type or layout is refused: a silent copy would swallow the output.
template <size_t... Position, class Function>
void define(nb::module_& module, const char* name, Function function, std::index_sequence<Position...>) {
    module.def(name, function, ((void)Position, nb::arg().noconvert())...);
}

template <class... Arguments> void define(nb::module_& module, const char* name, void (*function)(Arguments...)) {
    define(module, name, function, std::index_sequence_for<Arguments...>{});
}

}  // namespace

NB_MODULE(_cpu, module) {
    module.def("instruction_sets", instruction_sets);
    nb::class_<Launch>(module, "Launch").def(nb::init<int, int, int, std::string>());
    define(module, "project_rays", project_rays);
    define(module, "backproject_rays", backproject_rays);
    define(module, "ray_gradients", ray_gradients);
    define(module, "project_views", project_views);
    define(module, "backproject_views", backproject_views);
    define(module, "view_jacobian", view_jacobian);
    define(module, "view_gradient", view_gradient);
    define(module, "backproject_voxels", backproject_voxels);
    define(module, "power_sums", power_sums);
    define(module, "power_sums_gradient", power_sums_gradient);
}
