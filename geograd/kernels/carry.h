// The adjoint's sums for the coefficients that reach the current cell.
//
// They travel with the walk, and a step writes out only the face that it leaves behind: 9 updates
// of memory in place of 27. The last face is the last one on the grid, so nothing is left over.

template <int Dim, int Degree> struct Carry {
    static constexpr int kTaps = Degree + 1, kPlanes = Dim == 3 ? kTaps : 1;

    Real sum[kPlanes][kTaps][kTaps] = {};  // along each axis, index 0 is the rearmost

    GG_INLINE void unload(float* volume, const Lattice& lattice, const Walk<Dim, Degree>& walk) {
        const Mask by_x = walk.leaving[0], by_y = walk.leaving[1];
        const Mask by_z = unless(unless(walk.active, by_x), by_y);
        // The face spans the two other axes, p and q.
        Real face[kPlanes][kTaps];
        GG_UNROLL for (int q = 0; q < kPlanes; ++q) GG_UNROLL for (int p = 0; p < kTaps; ++p) {
            face[q][p] = merged(only(by_x, sum[q][p][0]), by_y, sum[q][0][p]);
            if constexpr (Dim == 3) face[q][p] = merged(face[q][p], by_z, sum[0][q][p]);
        }
        const Index rear = walk.offset + walk.to_rear;
        const Index p_stride = choose(by_x, walk.strides[1], walk.strides[0]);
        const Index q_stride = choose(by_z, walk.strides[1], walk.strides[Dim - 1]);
        if (GG_LIKELY(walk.footprint(lattice).is_on_grid())) {
            add_patch(walk.active, volume, rear, p_stride, q_stride, face);
        } else {
            Mask present[3][kTaps] = {}, behind = {};
            GG_UNROLL for (int a = 0; a < Dim; ++a) {
                const Int tap = choose(less(Real{}, walk.slope[a]), walk.tap[a], walk.tap[a] + Degree);
                GG_UNROLL for (int i = 0; i < kTaps; ++i) present[a][i] = within(tap + i * walk.step[a], lattice.size[a]);
                behind = either(behind, both(walk.leaving[a], present[a][0]));
            }
            if (!any_lane(behind)) return;
            Mask on[kPlanes][kTaps];
            GG_UNROLL for (int q = 0; q < kPlanes; ++q) GG_UNROLL for (int p = 0; p < kTaps; ++p) {
                on[q][p] = both(behind, pick(by_x, present[1][p], present[0][p]));
                if constexpr (Dim == 3) on[q][p] = both(on[q][p], pick(by_z, present[1][q], present[2][q]));
            }
#ifdef GG_PACKETS
            // A face that lies inside the array, even where a row wraps round, adds zeros off the grid.
            const int reach = Degree * (1 + lattice.size[0] + (Dim - 2) * lattice.size[0] * lattice.size[1]);
            const int starts = lattice.size[0] * lattice.size[1] * lattice.size[2] - reach;
            if (starts > 0 && !any_lane(unless(behind, within(walk.offset, starts)))) {
                GG_UNROLL for (int q = 0; q < kPlanes; ++q) GG_UNROLL for (int p = 0; p < kTaps; ++p)
                    face[q][p] = only(on[q][p], face[q][p]);
                return add_patch(behind, volume, rear, p_stride, q_stride, face);
            }
#endif
            GG_UNROLL for (int q = 0; q < kPlanes; ++q) GG_UNROLL for (int p = 0; p < kTaps; ++p)
                add_where(on[q][p], volume, rear + p * p_stride + q * q_stride, face[q][p]);
        }
    }

    // What the previous cell left for a coefficient. Reading in rising order, each may be overwritten at once.
    GG_INLINE Real brought_along(const Walk<Dim, Degree>& walk, int k, int j, int i) const {
        Real ahead{};
        if (i + 1 < kTaps) ahead = only(walk.crossed[0], sum[k][j][(i + 1) % kTaps]);
        if (j + 1 < kTaps) ahead = merged(ahead, walk.crossed[1], sum[k][(j + 1) % kTaps][i]);
        if (k + 1 < kPlanes) ahead = merged(ahead, walk.crossed[Dim - 1], sum[(k + 1) % kPlanes][j][i]);
        return ahead;
    }

  private:
    static GG_INLINE Mask pick(Mask first, Mask a, Mask b) { return either(both(first, a), unless(b, first)); }
};
