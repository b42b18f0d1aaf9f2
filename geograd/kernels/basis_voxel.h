// Voxels. The gradient of the volume is a jump on each face, so a crossing adds that jump over
// the line's slope along the face's normal.

template <int Dim> struct Basis<Dim, 0> {
    template <bool Derivatives>
    static GG_TRACE Integrals<Dim> integrate(const float* volume, const Lattice& lattice, Walk<Dim, 0> walk) {
        Integrals<Dim> sums{};
        Real previous{};
        do {
            const Real exit = walk.find_exit();
            Real voxel[1][1];
            walk.footprint(lattice).read(volume, voxel);
            sums.value += voxel[0][0] * (exit - walk.t);
            if (Derivatives) {
                const Real current = only(walk.active, voxel[0][0]);
                add_jump(sums, walk, current - previous);
                previous = current;
            }
            walk.advance(exit);
        } while (any_lane(walk.active));
        if (Derivatives) {
            add_jump(sums, walk, -previous);
            // A line that lies in a plane, to the precision of a float32 angle, has no derivative across it.
            constexpr float kInPlane = 1e-6f;
            GG_UNROLL for (int a = 0; a < Dim; ++a) {
                const Mask crosses = less(splat(kInPlane * kInPlane), walk.unit[a] * walk.unit[a]);
                const Real factor = only(crosses, walk.inverse_slope[a]);
                sums.gradient[a] *= factor, sums.moment[a] *= factor;
            }
        }
        return sums;
    }

    static GG_TRACE void spread(float* volume, const Lattice& lattice, Walk<Dim, 0> walk, Real value) {
        do {
            const Real exit = walk.find_exit();
            add_where(walk.active, volume, walk.offset, value * (exit - walk.t));
            walk.advance(exit);
        } while (any_lane(walk.active));
    }

  private:
    static GG_INLINE void add_jump(Integrals<Dim>& sums, const Walk<Dim, 0>& walk, Real jump) {
        GG_UNROLL for (int a = 0; a < Dim; ++a) {
            const Real share = only(walk.crossed[a], jump);
            sums.gradient[a] += share, sums.moment[a] += share * walk.t;
        }
    }
};
