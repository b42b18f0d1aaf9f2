// The voxel-driven backprojection of FDK, for a packet of voxels along x, in up to `Depth` slices that share each
// view's matrix.
//
// Points are in voxels from the grid's centre. Each gains the image's value over w squared.
template <int Depth>
GG_INLINE void backproject_voxel_packet(
    float* volume, const Lattice& lattice, long long line, int start, const float* matrices, const Detector& detector,
    const float* images) {
    const int count = lattice.size[0] - start < kLanes ? lattice.size[0] - start : kLanes;
    const int y = int(line % lattice.size[1]), z = Depth * int(line / lattice.size[1]);
    Real point[3] = {to_real(lane_numbers() + start) - 0.5f * (lattice.size[0] - 1), splat(y - 0.5f * (lattice.size[1] - 1))};
    Real sum[Depth] = {};
    for (int view = 0; view < detector.views; ++view) {
        float matrix[12];
        read_matrix(matrices, view, matrix);
        GG_UNROLL for (int k = 0; k < Depth; ++k) {
            if (k && z + k >= lattice.size[2]) continue;
            point[2] = splat(z + k - 0.5f * (lattice.size[2] - 1));
            const ImageSample sample(point, matrix, detector, image_of(images, detector, view));
            sum[k] += sample.value * sample.inverse_w * sample.inverse_w;
        }
    }
    GG_UNROLL for (int k = 0; k < Depth; ++k) {
        if (z + k >= lattice.size[2]) continue;
        float* target = volume + ((long long)(z + k) * lattice.size[1] + y) * lattice.size[0] + start;
        float sums[kLanes];
        store_packet(sums, sum[k]);
        GG_UNROLL for (int lane = 0; lane < kLanes; ++lane)
            if (lane < count) target[lane] += sums[lane];
    }
}
