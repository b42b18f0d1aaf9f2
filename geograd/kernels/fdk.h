// The voxel-driven backprojection of FDK, for a packet of voxels along x.
//
// Points are in voxels from the grid's centre. Each gains the image's value over w squared.
GG_INLINE void backproject_voxel_packet(
    float* volume, const Lattice& lattice, long long line, int start, const float* matrices, const Detector& detector,
    const float* images) {
    const int count = lattice.size[0] - start < kLanes ? lattice.size[0] - start : kLanes;
    const Real point[3] = {
        to_real(lane_numbers() + start) - 0.5f * (lattice.size[0] - 1),
        splat(int(line % lattice.size[1]) - 0.5f * (lattice.size[1] - 1)),
        splat(int(line / lattice.size[1]) - 0.5f * (lattice.size[2] - 1)),
    };
    Real sum{};
    for (int view = 0; view < detector.views; ++view) {
        float matrix[12];
        read_matrix(matrices, view, matrix);
        const ImageSample sample(point, matrix, detector, image_of(images, detector, view));
        sum += sample.value * sample.inverse_w * sample.inverse_w;
    }
    float* target = volume + line * lattice.size[0] + start;
    float sums[kLanes];
    store_packet(sums, sum);
    GG_UNROLL for (int lane = 0; lane < kLanes; ++lane)
        if (lane < count) target[lane] += sums[lane];
}
