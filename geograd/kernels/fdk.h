// The voxel-driven backprojection of FDK, for a packet of voxels along x.
//
// A view's 3 x 4 matrix takes (x, y, z, 1), in voxels from the grid's centre, to (w col, w row, w).
// Each voxel gains the image's bilinear value there over w squared, if it lies before the source.
GG_INLINE void backproject_voxel_packet(
    float* volume, const Lattice& lattice, long long line, int start, const float* matrices, const Detector& detector,
    const float* images) {
    const int count = lattice.size[0] - start < kLanes ? lattice.size[0] - start : kLanes;
    const Real x = to_real(lane_numbers() + start) - 0.5f * (lattice.size[0] - 1);
    const float y = int(line % lattice.size[1]) - 0.5f * (lattice.size[1] - 1);
    const float z = int(line / lattice.size[1]) - 0.5f * (lattice.size[2] - 1);
    const int size[3] = {detector.cols, detector.rows, 1};
    Real sum{};
    for (int view = 0; view < detector.views; ++view) {
        Real point[3];
        GG_UNROLL for (int a = 0; a < 3; ++a) {
            const float* m = matrices + 12LL * view + 4 * a;
            point[a] = read_one(m) * x + (read_one(m + 1) * y + read_one(m + 2) * z + read_one(m + 3));
        }
        const Real magnification = 1.f / point[2];
        Mask seen = less(Real{}, point[2]);
        Int tap[2];
        Real fraction[2];
        GG_UNROLL for (int a = 0; a < 2; ++a) {
            const Real at = smaller(larger(point[a] * magnification, splat(-2.f)), splat(float(size[a])));
            const Real below = round_down(at);
            tap[a] = to_int(below), fraction[a] = at - below;
            seen = both(seen, within(tap[a] + 1, size[a] + 1));
        }
        if (!any(seen)) continue;
        const Index offset = to_index(tap[1]) * index_of(size[0]) + to_index(tap[0]);
        Real block[1][2][2];
        Footprint<2, 2>{size, tap, offset, seen}.read(images + (long long)view * size[0] * size[1], block);
        const auto& patch = block[0];
        const Real low = patch[0][0] + fraction[0] * (patch[0][1] - patch[0][0]);
        const Real high = patch[1][0] + fraction[0] * (patch[1][1] - patch[1][0]);
        sum += choose(seen, (low + fraction[1] * (high - low)) * magnification * magnification, Real{});
    }
    float* target = volume + line * lattice.size[0] + start;
    GG_UNROLL for (int lane = 0; lane < kLanes; ++lane)
        if (lane < count) target[lane] += lane_of(sum, lane);
}
