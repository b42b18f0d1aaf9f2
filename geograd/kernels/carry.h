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
        Mask present[3][kTaps] = {}, behind = {};
        Index rear = walk.offset;
        GG_UNROLL for (int a = 0; a < Dim; ++a) {
            const Mask rising = less(Real{}, walk.slope[a]);
            const Int tap = choose(rising, walk.tap[a], walk.tap[a] + Degree);
            rear = choose(rising, rear, rear - Degree * walk.strides[a]);
            GG_UNROLL for (int i = 0; i < kTaps; ++i) present[a][i] = within(tap + i * walk.step[a], lattice.size[a]);
            behind = either(behind, both(walk.leaving[a], present[a][0]));
        }
        // The face spans the two other axes, p and q.
        const Index p_stride = choose(by_x, walk.strides[1], walk.strides[0]);
        const Index q_stride = choose(by_z, walk.strides[1], walk.strides[Dim - 1]);
        Real face[kPlanes * kTaps];
        Index at[kPlanes * kTaps];
        Mask on[kPlanes * kTaps];
        GG_UNROLL for (int q = 0; q < kPlanes; ++q) GG_UNROLL for (int p = 0; p < kTaps; ++p) {
            const int f = q * kTaps + p;
            face[f] = choose(by_x, sum[q][p][0], sum[q][0][p]);
            at[f] = rear + p * p_stride + q * q_stride;
            on[f] = both(behind, pick(by_x, present[1][p], present[0][p]));
            if constexpr (Dim == 3) {
                face[f] = choose(by_z, sum[0][q][p], face[f]);
                on[f] = both(on[f], pick(by_z, present[1][q], present[2][q]));
            }
        }
        add_each(behind, on, volume, (long long)lattice.size[0] * lattice.size[1] * lattice.size[2], at, face);

        GG_UNROLL for (int k = 0; k < kPlanes; ++k) GG_UNROLL for (int j = 0; j < kTaps; ++j)
            GG_UNROLL for (int i = 0; i < kTaps; ++i) {
                sum[k][j][i] = choose(by_x, ahead(k, j, i + 1), ahead(k, j + 1, i));
                if constexpr (Dim == 3) sum[k][j][i] = choose(by_z, ahead(k + 1, j, i), sum[k][j][i]);
            }
    }

  private:
    static GG_INLINE Mask pick(Mask first, Mask a, Mask b) { return either(both(first, a), unless(b, first)); }
    GG_INLINE Real ahead(int k, int j, int i) const {
        return k < kPlanes && j < kTaps && i < kTaps ? sum[k % kPlanes][j % kTaps][i % kTaps] : Real{};
    }
};
