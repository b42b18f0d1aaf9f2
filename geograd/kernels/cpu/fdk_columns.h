// FDK's backprojection for columns of voxels along z, where those appear nearly upright on the detector.
//
// The image of such a column is a straight line. One pass interpolates across the detector's columns at each
// of its rows, and a second between those rows at each voxel. Both read runs of neighbouring floats, where
// fdk.h gathers four pixels for every voxel. The matrices are as there, for the images of `Columns`.

GG_INLINE float clamped(float value, float low, float high) { return value > low ? value < high ? value : high : low; }

// The images of a tile's columns along x, in one view. Voxel z is at row (row + rise z) / (1 + recession z).
struct ColumnImages {
    static constexpr int kCount = kTileSize[0];
    float row[kCount], rise[kCount], recession[kCount], weight[kCount];
    float col[kCount], lean[kCount];  // the column at row zero, and its change per row
    float pace[kCount];               // the most rows from one voxel to the next
    float first[kCount], last[kCount];  // the voxels that are on the detector
    float low[kCount], high[kCount];    // and their rows

    GG_INLINE ColumnImages(const float* m, float x, float y, float z, int height, int rows) {
        for (int i = 0; i < kCount; i += kLanes) {
            const Real at = to_real(lane_numbers()) + (x + i);
            const auto mapped = [&](const float* axis) { return axis[0] * at + (axis[1] * y + axis[2] * z + axis[3]); };
            const Real scale = 1.f / mapped(m + 8), u = mapped(m) * scale, v = mapped(m + 4) * scale;
            const Real dv = m[6] * scale, dw = m[10] * scale, slope = dv - dw * v;
            const Real across = (m[2] * scale - dw * u) / slope, top = splat(height - 1.f), far = 1.f + dw * top;
            const Real bounds[2] = {splat(kColumnBorder - 1.f), splat(float(rows - kColumnBorder))};
            const auto within_detector = [&](Real a) { return smaller(larger(a, bounds[0]), bounds[1]); };
            const auto voxel_at = [&](Real a) { return smaller(larger((a - v) / (dv - dw * a), Real{}), top); };
            const Real from = within_detector(v), to = within_detector((v + dv * top) / far);
            store_packet(row + i, v), store_packet(rise + i, dv), store_packet(recession + i, dw);
            store_packet(weight + i, scale * scale), store_packet(col + i, u - across * v), store_packet(lean + i, across);
            store_packet(pace + i, slope / smaller(far * far, splat(1.f)));
            store_packet(low + i, from), store_packet(high + i, to);
            store_packet(first + i, voxel_at(from)), store_packet(last + i, voxel_at(to));
        }
    }
};

// Fills `line` from `begin` to `end`, in runs of packets whose rows cross at most one of the image's columns.
GG_INLINE void read_along_line(const Columns& columns, const float* image, float col, float lean, int begin, int end, float* line) {
    const int run = kLanes * int(clamped(1 / (kLanes * fabsf(lean)), 1, float(columns.rows)));
    const long long stride = columns.rows;
    for (int row = begin & -kLanes; row < end;) {
        const int stop = row + run < end ? row + run : end;
        const float here = col + lean * row, leftmost = lean < 0 ? col + lean * (stop - 1) : here;
        const int left = int(clamped(leftmost, 0, float(columns.cols - 3)));
        const float* pixels = image + left * stride;
        Real across = lean * to_real(lane_numbers()) + (here - left);
        for (; row < stop; row += kLanes, across += kLanes * lean) {
            const Real a = load_packet(pixels + row), b = load_packet(pixels + stride + row);
            const Real c = load_packet(pixels + 2 * stride + row), near = smaller(across, splat(1.f));
            store_packet(line + row, a + near * (b - a) + (across - near) * (c - b));
        }
    }
}

// Neighbouring voxels are under `Pace` rows apart; with zero, any number. `Recedes` if the magnification changes.
template <int Pace, bool Recedes>
GG_INLINE void add_from_line(const float* line, int rows, const ColumnImages& at, int x, float* sums) {
    const float row = at.row[x], rise = at.rise[x], recession = at.recession[x], weight = at.weight[x];
    const int begin = int(at.first[x]) & -kLanes, last = int(at.last[x] + 0.5f);
    Real z = to_real(lane_numbers() + begin);
    for (int first = begin; first <= last; first += kLanes, z += float(kLanes)) {
        const Real scale = Recedes ? 1.f / (1.f + recession * z) : splat(1.f);
        Real place = Recedes ? (row + rise * z) * scale : row + rise * z;
        if (!Pace) place = smaller(larger(place, Real{}), splat(rows - 2.f));
        const Int above = to_int(place);
        Real taps[2];
        if constexpr (Pace) read_pairs<Pace>(line, above, taps);
        else GG_UNROLL for (int i = 0; i < 2; ++i) taps[i] = read_where(equal(above, above), line + i, to_index(above));
        const Real value = taps[0] + (place - to_real(above)) * (taps[1] - taps[0]);
        store_packet(sums + first, load_packet(sums + first) + value * (Recedes ? weight * scale * scale : splat(weight)));
    }
}

template <bool Recedes> GG_INLINE void add_column(const float* line, int rows, const ColumnImages& at, int x, float* sums) {
    if (at.pace[x] < 0.999f) add_from_line<1, Recedes>(line, rows, at, x, sums);
    else if (at.pace[x] < 1.999f) add_from_line<2, Recedes>(line, rows, at, x, sums);
    else add_from_line<0, Recedes>(line, rows, at, x, sums);
}

// `scratch` holds the tile's sums and then a line, whose borders stay zero.
void backproject_voxel_tile(float* volume, const Lattice& lattice, const Tile& tile, const Columns& columns, float* scratch) {
    float* const line = scratch + kTileVoxels;
    const int nx = tile.count[0], ny = tile.count[1], nz = tile.count[2];
    const int height = (nz + kLanes - 1) / kLanes * kLanes;
    memset(line, 0, sizeof(float) * columns.rows);
    memset(scratch, 0, sizeof(float) * nx * ny * height);
    float corner[3];
    for (int a = 0; a < 3; ++a) corner[a] = tile.first[a] - 0.5f * (lattice.size[a] - 1);
    for (int view = 0; view < columns.views; ++view) {
        const float* image = columns.images + (long long)view * columns.cols * columns.rows;
        for (int y = 0; y < ny; ++y) {
            const ColumnImages at(columns.matrices + 12LL * view, corner[0], corner[1] + y, corner[2], nz, columns.rows);
            for (int x = 0; x < nx; ++x) {
                if (!(at.low[x] < at.high[x])) continue;
                // A row to spare at each end, for rounding.
                read_along_line(columns, image, at.col[x], at.lean[x], int(at.low[x]) - 1, int(at.high[x]) + 3, line);
                float* sums = scratch + (y * nx + x) * height;
                if (fabsf(at.recession[x]) * nz < 1e-7f) add_column<false>(line, columns.rows, at, x, sums);
                else add_column<true>(line, columns.rows, at, x, sums);
            }
        }
    }
    for (int z = 0; z < nz; ++z)
        for (int y = 0; y < ny; ++y) {
            const long long row = (long long)(tile.first[2] + z) * lattice.size[1] + tile.first[1] + y;
            float* target = volume + row * lattice.size[0] + tile.first[0];
            for (int x = 0; x < nx; ++x) target[x] += scratch[(y * nx + x) * height + z];
        }
}
