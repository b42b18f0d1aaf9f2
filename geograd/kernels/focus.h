// Backprojection onto a list of points, for autofocus: for each point, the sums over views of the
// first kPowers powers of the image's value there, and the derivative of such sums in the views' matrices.
//
// Points are [3][count] and sums [kPowers][count], with count a multiple of every build's kLanes.

constexpr int kPowers = 4;

struct PointPacket {
    Real point[3];
    GG_INLINE PointPacket(const float* points, long long count) {
        GG_UNROLL for (int a = 0; a < 3; ++a) point[a] = load_packet(points + a * count);
    }
};

struct PointSample : PointPacket, ImageSample {
    GG_INLINE PointSample(
        const float* points, long long count, const float (&m)[12], const Detector& detector, const float* image)
        : PointPacket(points, count), ImageSample(point, m, detector, image) {}

    GG_INLINE void add_powers(Real (&sums)[kPowers]) const {
        const Real square = value * value;
        sums[0] += value, sums[1] += square, sums[2] += square * value, sums[3] += square * square;
    }

    // Adds the derivative of <cotangent, sums> in the matrix. `cotangent` is laid out as the sums are.
    GG_INLINE void add_gradient(const float* cotangent, long long count, Real (&gradient)[12]) const {
        Real weight{};
        GG_UNROLL for (int k = kPowers; k > 0; --k)
            weight = weight * value + float(k) * load_packet(cotangent + (k - 1) * count);
        weight = weight * inverse_w;
        const Real d_mapped[3] = {weight * d_col, weight * d_row, -(weight * d_col * col + weight * d_row * row)};
        GG_UNROLL for (int a = 0; a < 3; ++a) {
            GG_UNROLL for (int b = 0; b < 3; ++b) gradient[4 * a + b] += d_mapped[a] * point[b];
            gradient[4 * a + 3] += d_mapped[a];
        }
    }
};
