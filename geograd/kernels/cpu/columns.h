// Laying out filtered views for fdk_columns.h, and deciding whether they suit it.

#pragma once

#include <cmath>

#include "scratch.h"
#include "threads.h"

// 1 if the rows rise with z in a view that suits, -1 if they fall, and 0 if it does not suit.
inline int column_sense(const float* m, const Lattice& lattice) {
    constexpr float kMostLean = 1.f / 16, kMostPace = 4;  // coarser voxels would skip most of the rows that are read
    float sense = 0, least_pace = kMostPace;
    for (int corner = 0; corner < 8; ++corner) {
        float mapped[3];
        for (int a = 0; a < 3; ++a) {
            mapped[a] = m[4 * a + 3];
            for (int b = 0; b < 3; ++b) mapped[a] += m[4 * a + b] * (corner >> b & 1 ? 0.5f : -0.5f) * lattice.size[b];
        }
        const float across = m[2] * mapped[2] - m[10] * mapped[0], along = m[6] * mapped[2] - m[10] * mapped[1];
        // The kernel runs on past a column's end, where the magnification must still be about the same.
        const bool is_clear = mapped[2] > 1e-3f + 400 * std::abs(m[10]) && std::abs(mapped[1]) < 1e5f * mapped[2];
        if (!(is_clear && std::abs(across) < kMostLean * std::abs(along) && along * sense >= 0)) return 0;
        sense = along, least_pace = std::min(least_pace, std::abs(along) / (mapped[2] * mapped[2]));
    }
    return least_pace >= kMostPace ? 0 : sense > 0 ? 1 : -1;
}

inline bool suits_columns(const Lattice& lattice, const float* matrices, const Detector& detector) {
    constexpr int kFewestSlices = 12;  // with fewer, setting up each column costs more than it saves
    bool suits = lattice.size[2] >= kFewestSlices;
    for (int view = 0; view < detector.views; ++view) suits = suits && column_sense(matrices + 12LL * view, lattice);
    return suits;
}

class TransposedViews {
    static constexpr int kBlock = 16;  // floats in a cache line

  public:
    Columns columns;

    TransposedViews(const Lattice& lattice, const float* matrices, const Detector& detector, const float* images, int threads)
        : columns{nullptr, nullptr, detector.views, (detector.rows + kBlock - 1) / kBlock * kBlock + 2 * kColumnBorder, detector.cols + 5},
          matrices_(matrices, matrices + 12LL * detector.views),
          images_((long long)columns.views * columns.rows * columns.cols) {
        const long long rows = columns.rows, size = rows * columns.cols;
        columns.images = images_.at(0), columns.matrices = matrices_.data();
        parallel_for(detector.views, threads, [&](long long view) {
            float* m = &matrices_[12 * view];
            const int sense = column_sense(m, lattice), top = kColumnBorder + (sense > 0 ? 0 : detector.rows - 1);
            for (int b = 0; b < 4; ++b) m[b] += 2 * m[8 + b], m[4 + b] = sense * m[4 + b] + top * m[8 + b];
            float* target = images_.at(view * size);
            std::fill(target, target + size, 0.f);
            for (int first = 0; first < detector.cols; first += kBlock)
                for (int row = 0; row < detector.rows; ++row) {
                    const float* source = images + (view * detector.rows + row) * detector.cols;
                    for (int col = first; col < std::min(first + kBlock, detector.cols); ++col)
                        target[(col + 2LL) * rows + top + sense * row] = source[col];
                }
        });
    }

  private:
    std::vector<float> matrices_;
    Scratch images_;
};

// Calls work(tile, scratch) for tiles that cover the volume.
template <class Work> void each_tile(const Lattice& lattice, const Columns& columns, int threads, Work work) {
    int tiles[3];
    for (int a = 0; a < 3; ++a) tiles[a] = (lattice.size[a] + kTileSize[a] - 1) / kTileSize[a];
    const long long count = (long long)tiles[0] * tiles[1] * tiles[2], each = kTileVoxels + columns.rows;
    const Scratch scratch(each * std::min<long long>(threads, count));
    parallel_for(count, threads, [&](long long number, int thread) {
        Tile tile;
        for (int a = 0; a < 3; number /= tiles[a++]) {
            tile.first[a] = int(number % tiles[a]) * kTileSize[a];
            tile.count[a] = std::min(kTileSize[a], lattice.size[a] - tile.first[a]);
        }
        work(tile, scratch.at(each * thread));
    });
}
