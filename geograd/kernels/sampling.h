// Reading a view's image where a packet of points appears in it, for FDK and for autofocus.
//
// A view's 3 x 4 matrix takes (x, y, z, 1) to (w col, w row, w). Points that miss an image are clamped to its
// border, so the first row and column, the last two rows and the last four columns must be zero.

struct ImageSample {
    Real col, row, inverse_w;
    Real value, d_col, d_row;  // bilinear

    GG_INLINE ImageSample(const Real (&point)[3], const float (&m)[12], const Detector& detector, const float* image) {
        Real mapped[3];
        GG_UNROLL for (int a = 0; a < 3; ++a)
            mapped[a] = m[4 * a] * point[0] + (m[4 * a + 1] * point[1] + (m[4 * a + 2] * point[2] + m[4 * a + 3]));
        inverse_w = choose(less(splat(1e-6f), mapped[2]), 1.f / mapped[2], Real{});
        // What lies behind the source or before the image, or is not a number, goes where every slope is zero.
        const Real last_col = splat(detector.cols - 4.f), last_row = splat(detector.rows - 2.f);
        const Real free_col = mapped[0] * inverse_w, free_row = mapped[1] * inverse_w;
        col = choose(less(Real{}, smaller(free_col, free_row)), smaller(free_col, last_col), last_col);
        row = smaller(larger(free_row, Real{}), last_row);
        const Int left = to_int(col), top = to_int(row);
        const Real across = col - to_real(left), down = row - to_real(top);
        Real patch[2][2];
        read_square(image, to_index(top) * index_of(detector.cols) + to_index(left), detector.cols, patch);
        const Real upper_slope = patch[0][1] - patch[0][0], lower_slope = patch[1][1] - patch[1][0];
        const Real upper = patch[0][0] + across * upper_slope;
        d_row = patch[1][0] + across * lower_slope - upper;
        d_col = upper_slope + down * (lower_slope - upper_slope);
        value = upper + down * d_row;
    }
};

GG_INLINE void read_matrix(const float* matrices, int view, float (&matrix)[12]) {
    GG_UNROLL for (int i = 0; i < 12; ++i) matrix[i] = read_one(matrices + 12LL * view + i);
}

GG_INLINE const float* image_of(const float* images, const Detector& detector, int view) {
    return images + (long long)view * detector.rows * detector.cols;
}
