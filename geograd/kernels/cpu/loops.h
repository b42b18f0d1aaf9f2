// Single-threaded loops over a range of rays. loops.cpp is compiled once per instruction set, and
// this table is all that the rest of the module sees of each build.

#pragma once

#include "../types.h"

struct Listing {
    const double *intercepts, *directions;
    long long begin, end;
};

// Part of one view: up to kStripRows x kStripCols pixels, which is whole packets in every build.
constexpr int kStripRows = 4, kStripCols = 256;
struct Strip {
    const double* vectors;
    Detector detector;
    int view, row, col;
};

// Up to kChunk of the points of autofocus, whose sums stay in the first cache while the views pass.
constexpr int kChunk = 512;
struct Chunk {
    const float *points, *matrices, *images;
    Detector detector;
    long long count, begin, end;
};

// Filtered views as [view][column][row], with rows that rise along z and fill whole cache lines. They are framed
// by zeros: two columns before and three after, and enough rows for any build's packets to run on into.
constexpr int kColumnBorder = 48;
struct Columns {
    const float *images, *matrices;
    int views, rows, cols;
};

// Voxels whose sums stay in the cache while the views pass.
constexpr int kTileSize[3] = {16, 16, 384}, kTileVoxels = kTileSize[0] * kTileSize[1] * kTileSize[2];
struct Tile {
    int first[3], count[3];
};

struct Loops {
    void (*project_rays)(const float*, const Lattice&, const Listing&, float*);
    void (*backproject_rays)(float*, const Lattice&, const Listing&, const float*);
    void (*ray_gradients)(const float*, const Lattice&, const Listing&, float*, float*, float*);
    void (*project_views)(const float*, const Lattice&, const Strip&, float*);
    void (*backproject_views)(float*, const Lattice&, const Strip&, const float*);
    void (*view_gradient)(const float*, const Lattice&, const Strip&, const float*, double*);
    void (*view_jacobian)(const float*, const Lattice&, const Strip&, const float*, int, float*, float*);
    void (*backproject_voxel_line)(float*, const Lattice&, long long, const float*, const Detector&, const float*);
    void (*backproject_voxel_tile)(float*, const Lattice&, const Tile&, const Columns&, float*);
    void (*power_sums)(const Chunk&, float*);
    void (*power_sums_gradient)(const Chunk&, const float*, double*);
};

namespace scalar { const Loops& loops(int dim, int degree); }
namespace simd128 { const Loops& loops(int dim, int degree); }
namespace avx2 { const Loops& loops(int dim, int degree); }
namespace avx512 { const Loops& loops(int dim, int degree); }
